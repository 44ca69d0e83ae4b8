"""Both promises, held against the released commits themselves."""

import subprocess
import sys

import pytest

from testbed.command import REFERENCE_FILES, ROOT, harm, lines
from testbed.released import LATEST, RELEASES
from tests.test_golden import GOLDEN, assert_holds, without_terms

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=RELEASES.values())
def release(request, unpacked):
    return unpacked(request.param)


def released(release, *arguments):
    command = [sys.executable, "-m", "harm_stream", *map(str, arguments)]
    return subprocess.run(command, cwd=release, capture_output=True, text=True, check=True).stdout


def test_its_surface_and_its_golden_files_are_still_the_ones_that_are_tested(release):
    recorded, then = ((root / "tests" / "data" / "surface.txt").read_text().splitlines() for root in (ROOT, release))
    assert set(then) <= set(recorded)
    for path in (release / "tests" / "data" / "golden").glob("*/*"):
        assert (ROOT / path.relative_to(release)).read_bytes() == path.read_bytes()


def test_it_and_todays_product_rank_alike_with_its_snapshot(release):
    its_own = max((release / "tests" / "data" / "golden").glob("*/snapshot"))
    given = (*REFERENCE_FILES, "--snapshot", its_own)
    then = lines(released(release, "predict", *given))
    now = lines(harm("predict", *given).stdout)
    assert len(then) == 1365
    assert_holds(list(map(without_terms, now)), list(map(without_terms, then)))


@pytest.mark.parametrize("release", [LATEST], indirect=True)
def test_it_and_todays_product_give_a_clinic_the_same_risks(release, tmp_path):
    released(release, "simulate", "--kind", "clinic", "--patients", 60, "--out", tmp_path / "clinic.jsonl")
    given = (tmp_path / "clinic.jsonl", "--snapshot", GOLDEN / "2" / "risk" / "snapshot")
    question = ("--at", "2023-06-30", "--days", 365, "--all")
    then = released(release, "risk", *given, *question)
    assert then.count("\n") > 1500
    assert harm("risk", *given, *question).stdout == then
