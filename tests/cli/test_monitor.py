"""`monitor`, from the command line and Python."""

import json

import pytest
from msgspec.structs import replace

import harm_stream
from harm_offline.simulate.clinic import Clinic
from harm_stream.errors import ExitCode
from harm_stream.records.events import encode_event
from harm_stream.records.times import date_of
from testbed.command import ROOT, harm
from testbed.feed_faults import day_of

GOLDEN = ROOT / "tests" / "data" / "golden"
SNAPSHOT = GOLDEN / "2" / "risk" / "snapshot"  # its data end on 2024-12-05


@pytest.fixture(scope="module")
def events():
    """A clinic whose reports go on for two months after the snapshot's, until 2025-02-08."""
    simulated = Clinic(patients=300, seed=5).events()
    return [replace(event, time=date_of(day_of(event) + 60)) if day_of(event) else event for event in simulated]


def test_a_steady_feed_has_no_alarm(events):
    found = harm_stream.monitor(events, snapshot=SNAPSHOT)
    assert found["alarms"] == []
    assert repr(found).startswith("No alarm: from 2024-12-06 to 2025-02-0")


def test_a_feed_that_has_stopped_is_written_as_a_drop_and_exits_as_refused(events, tmp_path):
    (tmp_path / "events.jsonl").write_bytes(b"\n".join(map(encode_event, events)))
    command = ("monitor", tmp_path / "events.jsonl", "--snapshot", SNAPSHOT, "--until", "2025-04-15", "--out")
    done = harm(*command, tmp_path / "m.json", status=ExitCode.REFUSED)
    (alarm,) = json.loads((tmp_path / "m.json").read_text())["alarms"]
    assert (alarm["kind"], alarm["code"]) == ("drop", None)
    assert "2025-01-28" < alarm["since"] < "2025-02-15"
    assert done.stdout.startswith("1 alarm")
    assert alarm["advice"] in done.stdout

    harm(*command, tmp_path / "m.html", status=ExitCode.REFUSED)
    assert f"drop since {alarm['since']}" in (tmp_path / "m.html").read_text()


@pytest.mark.parametrize(
    ("keywords", "reason"),
    [
        ({"snapshot": GOLDEN / "1" / "snapshot"}, "has no risk model"),
        ({"snapshot": SNAPSHOT, "until": "2024-12-05"}, "nothing to watch"),
        ({"snapshot": SNAPSHOT, "since": "yesterday"}, "since"),
    ],
)
def test_what_cannot_be_watched_is_refused_with_the_reason(events, keywords, reason):
    with pytest.raises(harm_stream.HarmError, match=reason):
        harm_stream.monitor(events[:2000], **keywords)
