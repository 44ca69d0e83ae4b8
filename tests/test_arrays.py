"""The cache of compiled kernels."""

import os
import subprocess
import sys

import pytest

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


@pytest.mark.parametrize(
    "setup",
    [
        "pathlib.Path('__pycache__').touch()",  # no folder can be made there, even by root
        "resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))",
    ],
    ids=["read-only", "full"],
)
def test_a_kernel_runs_where_it_cannot_be_cached(tmp_path, setup):
    (tmp_path / "kernel.py").write_text(KERNEL + PAIR)
    script = f"import pathlib, resource; {setup}; from kernel import first, Pair; print(first(Pair(4, 5)))"
    homeless = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME"), os.devnull) | {"NUMBA_CACHE_DIR": ""}
    done = subprocess.run([sys.executable, "-B", "-c", script], cwd=tmp_path, env=homeless, capture_output=True)
    assert (done.stdout, done.stderr) == (b"4\n", b"")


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


SLOW_TO_COMPILE = """
import pathlib, sys, time
from numba.extending import overload
from harm_stream.arrays import jit

def slow(): ...

@overload(slow)
def _():
    pathlib.Path("compiling").touch()
    time.sleep(1)
    return lambda: 1

@jit
def kernel():
    return slow()

print("ready", flush=True)
while sys.argv[1] == "second" and not pathlib.Path("compiling").exists():
    time.sleep(0.01)
print(kernel(), bool(kernel.stats.cache_hits))
"""


def test_a_process_waits_for_a_kernel_that_another_is_compiling(tmp_path):
    (tmp_path / "slow.py").write_text(SLOW_TO_COMPILE)
    command = [sys.executable, "slow.py"]
    with subprocess.Popen([*command, "second"], cwd=tmp_path, stdout=subprocess.PIPE, text=True) as second:
        second.stdout.readline()
        first = subprocess.run([*command, "first"], cwd=tmp_path, capture_output=True, text=True)
        (tmp_path / "compiling").touch()  # lets the second end, even if the first has failed
        assert (first.stdout, second.stdout.read()) == ("ready\n1 False\n", "1 True\n")
