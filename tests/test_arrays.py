"""The cache of compiled kernels."""

import subprocess
import sys

CALLEE = """
from harm_stream.arrays import inner

@inner
def value():
    return {}
"""
CALLER = """
from callee import value
from harm_stream.arrays import jit

@jit
def kernel():
    return value()

print(kernel(), bool(kernel.stats.cache_hits))
"""


def test_a_kernel_is_cached_until_a_function_that_it_imports_changes(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)

    def run_with(value):
        (tmp_path / "callee.py").write_text(CALLEE.format(value))
        done = subprocess.run([sys.executable, "-B", tmp_path / "caller.py"], capture_output=True, text=True)
        return done.stdout.split()

    assert [run_with(value) for value in (1, 1, 2)] == [["1", "False"], ["1", "True"], ["2", "False"]]
