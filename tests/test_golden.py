"""What each format version stored still opens, and gives the same predictions. Never edit these files."""

import csv
import json
from datetime import date

import msgpack
import msgspec
import pytest

from harm_stream import Predictor, load_snapshot, risk
from harm_stream.model.predictor import Recommender
from harm_stream.model.settings import Serving
from harm_stream.model.snapshot import VERSION, decode_snapshot, encode_snapshot
from harm_stream.records.events import decode_event
from harm_stream.stream.audit import AuditEntry
from harm_stream.stream.kafka.headers import RELAY, relay_in
from harm_stream.stream.rejects import Reject
from harm_stream.stream.snapshots import CatalogueEntry
from harm_stream.stream.state.encoding import StoredPatient
from testbed.command import REFERENCE_FILES, ROOT, condition, harm, lines, without_id
from testbed.deployment import request, url_of
from testbed.kafka import wait_for

pytestmark = pytest.mark.filterwarnings("ignore:.*look healthier")  # some of the codes are unknown on purpose

GOLDEN = ROOT / "tests" / "data" / "golden"
EVENTS = GOLDEN / "1" / "events.jsonl"  # the predictions of every version answer these


def every_version_of(name):
    """A version's folder holds only what that version changed."""
    folders = sorted(path.parent for path in GOLDEN.glob(f"*/{name}"))
    assert folders
    return pytest.mark.parametrize("folder", folders, ids=lambda folder: folder.name)


def assert_holds(found, golden):
    """Fields may be added, and the last digits of a number differ between machines."""
    if isinstance(golden, dict):
        for name, value in golden.items():
            assert_holds(found[name], value)
    elif isinstance(golden, list):
        for pair in zip(found, golden, strict=True):
            assert_holds(*pair)
    else:
        assert found == (pytest.approx(golden, rel=1e-3, abs=2e-6) if isinstance(golden, float) else golden)


def without_terms(prediction):
    """Their weights are rounded to two places, so one may fall either side."""
    for entry in prediction["this_encounter"] + prediction["next_encounter"]:
        entry["terms"] = [{"name": term["name"]} for term in entry.get("terms", [])]
    return prediction


def table_of(in_hex):
    return {bytes.fromhex(key): bytes.fromhex(value) for key, value in in_hex.items()}


def golden_predictions(folder, ranker):
    return [without_terms(prediction) for prediction in lines((folder / f"{ranker}.jsonl").read_text())]


def predictions(snapshot, ranker):
    predictor = Predictor(snapshot, ranker=ranker)
    return [without_terms(json.loads(predictor.feed(event).to_json())) for event in lines(EVENTS.read_text())]


def test_the_snapshot_format_that_is_written_today_has_golden_files():
    stored = msgpack.unpackb((GOLDEN / str(VERSION) / "snapshot").read_bytes())
    assert stored["version"] == VERSION


@every_version_of("snapshot")
@pytest.mark.parametrize("ranker", ["blend", "paper"])
def test_its_snapshot_and_events_give_its_predictions(folder, ranker):
    assert_holds(predictions(load_snapshot(folder / "snapshot"), ranker), golden_predictions(folder, ranker))


@every_version_of("snapshot")
@pytest.mark.parametrize("ranker", ["blend", "paper"])
def test_its_snapshot_can_be_saved_again_and_ranks_as_before(folder, ranker):
    again = decode_snapshot(encode_snapshot(load_snapshot(folder / "snapshot")))
    expected = [prediction | {"snapshot": again.id} for prediction in golden_predictions(folder, ranker)]
    assert_holds(predictions(again, ranker), expected)


@every_version_of("snapshot")
def test_its_snapshot_can_be_published_and_a_worker_serves_it(folder, deployment):
    expected = golden_predictions(folder, "blend")[:11]  # those before any correction, which are all of one patient
    assert deployment.harm("publish", folder / "snapshot").stdout.strip() == expected[0]["snapshot"]
    deployment.worker()
    deployment.send(lines(EVENTS.read_text())[: len(expected)])
    served = deployment.topic("predictions").wait(len(expected))
    assert_holds([without_terms(one) for one in served], [without_id(one) for one in expected])


@every_version_of("snapshot")
def test_a_fit_can_start_from_its_snapshot(folder, tmp_path, compiled):
    assert load_snapshot(folder / "snapshot").settings.prior == "pooled"
    harm("fit", *REFERENCE_FILES, "--warm", folder / "snapshot", "--out", tmp_path / "warm")
    assert msgpack.unpackb((tmp_path / "warm").read_bytes())["version"] == VERSION
    ranked = Predictor(load_snapshot(tmp_path / "warm")).feed(condition("a", "e", "headache")).this_encounter
    assert (ranked[0].code, ranked[0].raised_by.lhs) == ("dyspepsia", ["headache"])  # the cohort's strongest rule


@every_version_of("table.json")
def test_its_stored_patient_opens_whole(folder):
    table = table_of(json.loads((folder / "table.json").read_text()))
    patient = StoredPatient.load("a", table.get)
    assert (patient.offset, patient.relayed, patient.record.aliases) == (41, {2: (7, 1)}, ["b"])
    assert (len(patient.record.encounters), len(patient.record.event_ids)) == (11, 1)
    golden = lines((folder / "blend.jsonl").read_text())[-1]
    found = Recommender(load_snapshot(folder / "snapshot"), Serving()).predict(patient.record, golden["id"], "last")
    assert_holds(without_terms(json.loads(found.to_json())), without_terms(golden))


@every_version_of("risk")
@pytest.mark.filterwarnings("ignore:.*conditions with no date")
def test_its_risk_model_gives_its_risks_from_a_file(folder):
    stored = folder / "risk"
    found = risk(stored / "events.jsonl", snapshot=stored / "snapshot", at="2024-06-30", days=365, all=True)
    golden = list(csv.DictReader((stored / "risks.csv").read_text().splitlines()))
    for row in golden:
        row.update(risk=float(row["risk"]), typical=float(row["typical"]), recurring=row["recurring"] == "true")
        row["system"] = row["system"] or None
        row.pop("unknown_codes", None)  # which Python gives as a list
    assert_holds(found, golden)


@every_version_of("risk")
def test_its_risk_model_gives_its_risks_with_each_event(folder):
    stored = folder / "risk"
    predictor = Predictor(load_snapshot(stored / "snapshot"), top=2, risk_days=365)
    found = [json.loads(predictor.feed(event).to_json()) for event in lines((stored / "events.jsonl").read_text())]
    golden = lines((stored / "predictions.jsonl").read_text())
    assert_holds(list(map(without_terms, found)), list(map(without_terms, golden)))


@every_version_of("risk")
def test_its_risk_model_gives_its_stored_patients_their_risks(folder):
    stored = json.loads((folder / "risk" / "stored.json").read_text())
    recommender = Recommender(load_snapshot(folder / "risk" / "snapshot"), Serving())
    for patient_id, golden in stored["risks"].items():
        record = StoredPatient.load(patient_id, table_of(stored["table"]).get).record
        found = recommender.risks(record, date(2024, 6, 30).toordinal(), days=365)
        assert_holds(json.loads(msgspec.json.encode(found)), golden)


@every_version_of("messages.json")
def test_its_other_messages_open_whole(folder):
    golden = json.loads((folder / "messages.json").read_text())
    found = {
        "reject": msgspec.json.decode(json.dumps(golden["reject"]), type=Reject),
        "catalogue": msgspec.json.decode(json.dumps(golden["catalogue"]), type=CatalogueEntry),
        "relay": relay_in([(RELAY, json.dumps(golden["relay"]).encode())]),
    }
    assert_holds(json.loads(msgspec.json.encode(found)), golden)


@every_version_of("export")
def test_its_export_restores_patients_with_follow_up_a_merge_and_an_erasure_and_gives_their_risks(folder, deployment):
    deployment.harm("restore", folder / "export")
    url = url_of(deployment.worker("--risk-days", 365))
    wait_for(lambda: request(f"{url}/readyz").status == 200, "the worker")
    for patient, golden in json.loads((folder / "restored.json").read_text()).items():
        status, body = request(f"{url}/patients/{patient}/prediction?at=2025-01-01")
        assert status == (200 if golden else 404)
        if golden:
            assert_holds(without_terms(json.loads(body)), without_terms(golden))
    deployment.send([condition("p00001", "e", "cough", id_authority="SOUTH")])
    assert "came earlier from NORTH" in deployment.topic("rejects").wait(1)[0]["cause"]


@every_version_of("audit.jsonl")
def test_its_audit_entries_and_follow_up_events_open_whole(folder):
    for name, decode in (("audit", msgspec.json.Decoder(AuditEntry).decode), ("follow-up", decode_event)):
        for line in (folder / f"{name}.jsonl").read_bytes().splitlines():
            assert_holds(json.loads(msgspec.json.encode(decode(line))), json.loads(line))
