"""The steps of CONTRIBUTING.md, taken in a copy of the package."""

import re
import shutil
import subprocess
import sys

from tests.support.product import ROOT

USE_IT = """
import harm_stream
from harm_stream.records.population import Population

[encounter] = Population.of(harm_stream.read("events.csv")).find("p").timeline
print([(row.type, row.code) for row in encounter.others])
"""


def test_a_new_kind_of_event_is_read_stored_and_corrected_after_a_few_lines_in_one_file(tmp_path):
    section = (ROOT / "CONTRIBUTING.md").read_text().partition("## Adding a kind of event")[2]
    example = re.search(r"```python\n(.*?)```", section, re.DOTALL)[1]
    shutil.copytree(ROOT / "harm_stream", tmp_path / "harm_stream", ignore=shutil.ignore_patterns("*.nb?"))
    kinds = tmp_path / "harm_stream/records/events/other_kinds.py"
    kinds.write_text(re.sub(r"^AnyOtherEvent = .*\n", example, kinds.read_text(), flags=re.MULTILINE))
    rows = [
        "type,patient_id,time,code",
        "device,p,2024-03-01,stent",
        "device,p,2024-03-01,pump",
        "retract,p,2024-03-01,pump",
    ]
    (tmp_path / "events.csv").write_text("\n".join(rows))

    done = subprocess.run([sys.executable, "-c", USE_IT], cwd=tmp_path, capture_output=True, text=True, check=False)

    assert done.stdout.strip() == "[('device', 'stent')]", done.stderr
