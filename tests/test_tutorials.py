"""Every block of each tutorial, run in order in one shell. Only the ports are changed."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from testbed.command import ROOT
from testbed.ports import spare_port
from tests.support.product import unavailable

pytestmark = pytest.mark.slow

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PORT = re.compile(r"\b(9092|9093|6066|6067|8080|2575)\b")


def as_script(page):
    """Python blocks that follow one another share a process."""
    parts = []
    for language, text in BLOCK.findall(page):
        assert language in ("sh", "python")
        parts.append(text if language == "sh" else f"python - <<'PYTHON'\n{text}PYTHON\n")
    ports = {port: str(spare_port()) for port in set(PORT.findall(page))}
    script = "".join(parts).replace("PYTHON\npython - <<'PYTHON'\n", "")
    return "set -e -o pipefail\n" + PORT.sub(lambda port: ports[port[0]], script)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("statistician", ["→", "typical", "blend", "2 came more often and 1 less often"]),
        ("integration", ["MSA|AA", "breathlessness", "Risk of being recorded in the 365 days after"]),
        (
            "operator",
            [
                "A worker can run here.",
                '"score":',
                '"action":"restore"',
                '"who":"the shared token"',
                "serving",
                "monitor exited with 6",
                "a drop alarm has stood since 2024-0",
                "refit exited with 6",
                "No alarm stands",
                "First onsets of",
            ],
        ),
    ],
)
def test_it_runs_as_written(name, expected, tmp_path, compiled):
    if not (shutil.which("bash") and shutil.which("curl")):
        unavailable("this needs bash and curl")
    script = as_script((ROOT / "docs" / "tutorials" / f"{name}.md").read_text())
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with (tmp_path / "printed").open("w") as printed:
        options = {"stdout": printed, "stderr": printed, "stdin": subprocess.DEVNULL, "start_new_session": True}
        shell = subprocess.Popen(["bash", "-c", script], cwd=tmp_path, env=environment, **options)
        try:
            status = shell.wait(480)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)  # whatever the script left running
    text = (tmp_path / "printed").read_text()
    assert status == 0, text[-3000:]
    assert [words for words in expected if words not in text] == []
    if name == "statistician":
        assert "COPD" in (tmp_path / "report.html").read_text()
