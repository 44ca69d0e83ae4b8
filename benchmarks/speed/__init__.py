"""Today's code beside the last release's, in one run and on the same inputs.

`make bench ONLY=speed` runs every part, and `ONLY=speed.predict` runs one.
"""

from importlib import import_module

PARTS = ("predict", "small_fit", "cold_demo", "throughput", "latency", "risk", "evaluate", "hospital")


def run(folder):
    for name in PARTS:
        (own_folder := folder.parent / f"speed.{name}").mkdir()
        import_module(f"benchmarks.speed.{name}").run(own_folder)
