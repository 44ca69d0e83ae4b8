"""`predict` on meps."""

import json

from benchmarks.harness import show
from benchmarks.speed.release import MEPS, MEPS_FILES, released_snapshot, side_by_side


def listed_codes(line):
    prediction = json.loads(line)
    return [[entry["code"] for entry in prediction[name]] for name in ("this_encounter", "next_encounter")]


def run(folder):
    snapshot = released_snapshot(folder.parent, *MEPS_FILES)

    def arguments(side):
        return "predict", *MEPS_FILES, MEPS / "test.csv", "--snapshot", snapshot, "--out", folder / side

    side_by_side("predict on meps", folder.parent, arguments)
    with (folder / "before").open() as before, (folder / "now").open() as now:
        is_same = [listed_codes(one) == listed_codes(other) for one, other in zip(before, now, strict=True)]
    show("predictions whose lists are the release's", f"{sum(is_same):,} of {len(is_same):,}")
