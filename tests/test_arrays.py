"""The cache of compiled kernels."""

import subprocess
import sys

KERNEL = """
from harm_stream.arrays import jit

@jit
def first(pair):
    return pair.one
"""
PAIR = "from typing import NamedTuple\nclass Pair(NamedTuple):\n    one: int\n    other: int\n"


def test_a_kernel_is_cached_and_is_compiled_again_once_its_arguments_class_has_moved(tmp_path):
    def cache_hits(module):
        script = f"from kernel import first; from {module} import Pair; assert first(Pair(4, 5)) == 4"
        command = [sys.executable, "-c", f"{script}; print(sum(first.stats.cache_hits.values()))"]
        return int(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)

    (tmp_path / "kernel.py").write_text(KERNEL)
    (tmp_path / "old_home.py").write_text(PAIR)
    assert [cache_hits("old_home"), cache_hits("old_home")] == [0, 1]
    (tmp_path / "old_home.py").rename(tmp_path / "new_home.py")
    assert [cache_hits("new_home"), cache_hits("new_home")] == [0, 1]
