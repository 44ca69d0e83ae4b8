"""Corrections that cross partitions, with no broker. Each is tried with the partitions running in every order."""

import json
from base64 import b64decode
from itertools import permutations

import pytest

from harm_stream.records import limits
from harm_stream.records.merges.master import Master
from harm_stream.stream.kafka.producer import Outgoing
from harm_stream.stream.kafka.sender import notice
from harm_stream.stream.state.encoding import StoredPatient
from harm_stream.stream.state.progress import Progress
from testbed.command import ROOT
from tests.support.events import erase, event, merge, report, unmerge, visits
from tests.support.workers import Workers
from tests.test_golden import table_of

A, B, C = "a", "b", "f"  # of three partitions, each is in its own


@pytest.fixture(params=list(permutations(range(3))), ids=str)
def settle(request):
    """It reads a partition only when those before it in the order have nothing."""
    return lambda workers: workers.settle(lambda busy: min(busy, key=request.param.index))


@pytest.fixture
def workers(risk_snapshot):
    workers = Workers(risk_snapshot)
    assert len({workers.owner(one) for one in (A, B, C)}) == 3
    return workers


def send_at_once(workers, *events):
    for message in workers.as_sent(events):
        workers.append(message)


def codes(workers, patient_id):
    record = workers.find(patient_id)
    return record.patient_id, [code for _, *reported in visits(record) for code in reported]


def stored_bytes(workers):
    return b"".join(key + value for table in workers.tables for key, value in table.items())


@pytest.mark.parametrize("erased", [A, B, C])
def test_histories_that_are_sent_again_after_an_erasure_go_to_their_own_ids(workers, settle, erased):
    histories = [report(one, "e", f"{one}{number}") for number in (1, 2) for one in (A, B, C)]
    workers.send(*histories, merge(A, B), merge(B, C))
    send_at_once(workers, erase(erased), *histories)
    settle(workers)
    assert [codes(workers, one) for one in (A, B, C)] == [(one, [f"{one}1", f"{one}2"]) for one in (A, B, C)]


def test_a_merge_that_is_sent_again_after_an_erasure_holds(workers, settle):
    history = [report(A, "e", "cough"), report(B, "f", "gout"), merge(A, B)]
    workers.send(*history, event("death", B, time="2024"))
    send_at_once(workers, erase(B), *history)
    settle(workers)
    assert (codes(workers, A), workers.find(A).follow_up.died) == ((B, ["gout", "cough"]), None)


@pytest.mark.parametrize("is_from_send", [True, False])
def test_a_retraction_on_the_survivor_reaches_a_row_of_the_second_id_to_be_merged(workers, settle, is_from_send):
    events = [report(C, "e", "cough"), merge(A, B), merge(C, B), event("retract", B, encounter_id="e", code="cough")]
    if is_from_send:
        send_at_once(workers, *events)
    else:
        for one in events:
            workers.produce(one)
    settle(workers)
    assert codes(workers, C) == (B, [])


def test_any_producers_corrections_under_two_merged_ids_apply_in_the_order_sent(workers, settle):
    workers.send(merge(A, B))
    for one in (report(A, "e", "cough"), event("cancel", B, encounter_id="e"), report(B, "f", "gout"), unmerge(A, B)):
        workers.produce(one)
    workers.produce(report(A, "g", "rash"))
    settle(workers)
    assert (codes(workers, A), codes(workers, B)) == ((A, ["rash"]), (B, ["gout"]))


def test_three_ids_that_are_merged_in_a_circle_with_no_notice_end_as_one_patient(workers, settle):
    workers.send(*(report(one, "e", one) for one in (A, B, C)))
    for one in (merge(A, B), merge(B, C), merge(C, A), report(A, "f", "late")):
        workers.produce(one)
    settle(workers)
    assert len({workers.find(one).patient_id for one in (A, B, C)}) == 1
    assert sorted(codes(workers, A)[1]) == [A, B, C, "late"]


def test_a_merge_that_comes_after_its_survivors_erasure_is_erased_too(workers):
    workers.send(report(A, "e", "cough"))
    workers.produce(merge(A, B))
    workers.produce(erase(B))
    workers.read(workers.owner(B))
    workers.settle()
    assert b"cough" not in stored_bytes(workers)
    assert workers.stored(A).master.merged_into is None


def test_an_erasure_removes_all_under_every_id_and_a_replay_brings_nothing_back(workers, settle):
    """The table is lost, and is rebuilt from all that the topic holds."""
    logged = []
    append = workers.append
    workers.append = lambda outgoing: logged.append(outgoing) or append(outgoing)
    long_history = [report(one, f"visit {number}", "secret") for number in range(20) for one in (A, B, C)]
    send_at_once(workers, *long_history, merge(A, B), merge(B, C), report(A, "e", "secret"), erase(A))
    settle(workers)
    assert [len(table) for table in workers.tables] == [1, 1, 1]  # each id's erasure

    rebuilt = Workers(workers.recommender.snapshot)
    for outgoing in logged:
        rebuilt.progress[outgoing.partition].answered_until = rebuilt.append(outgoing).offset + 1
    settle(rebuilt)
    assert ([len(table) for table in rebuilt.tables], rebuilt.predictions) == ([1, 1, 1], [])
    assert b"secret" not in stored_bytes(workers) + stored_bytes(rebuilt)


@pytest.mark.parametrize("partitions", [1, 8])
def test_a_chain_of_400_merges_takes_an_event_and_a_correction_at_its_two_ends(risk_snapshot, partitions):
    workers = Workers(risk_snapshot, partitions)
    chain = [merge(f"p{number}", f"p{number + 1}") for number in range(400)]
    retract = event("retract", "p400", encounter_id="e", code="gout")
    send_at_once(workers, *chain, report("p0", "e", "cough"), report("p0", "e", "gout"), retract)
    workers.settle()
    assert (codes(workers, "p0"), len(workers.predictions)) == (("p400", ["cough"]), 403)


def test_a_record_that_fills_several_messages_is_merged_and_given_back_whole(workers):
    conditions = [{"code": f"code {number}", "display": "x" * 250} for number in range(300)]
    workers.send(*(event("replace", A, encounter_id=str(number), conditions=conditions) for number in range(12)))
    before = workers.find(A).encounters
    workers.produce(merge(A, B))
    assert len(workers.read(workers.owner(A))) == 3
    workers.read(workers.owner(B))
    workers.restart()
    workers.settle()
    assert workers.find(B).encounters == before
    workers.send(unmerge(A, B))
    assert (workers.find(A).encounters, workers.find(B).encounters) == (before, [])


def test_a_merge_past_a_limit_is_rejected_as_it_was_sent_and_changes_nothing(workers, settle, monkeypatch):
    monkeypatch.setattr(limits, "ENCOUNTERS", 1)
    send_at_once(workers, report(A, "e", "x"), report(B, "f", "y"), merge(A, B), report(A, "e", "z"))
    settle(workers)
    (reject,) = workers.written["harm.rejects"]
    assert json.loads(reject["value"]) == merge(A, B) and "stay apart" in reject["cause"]
    assert (codes(workers, A), codes(workers, B)) == ((A, ["x", "z"]), (B, ["y"]))


def test_a_damaged_survivor_gives_a_merged_patient_back(workers):
    workers.send(report(A, "e", "cough"), report(B, "f", "gout"))
    workers.tables[workers.owner(B)][B.encode()] = b"damaged"
    workers.restart()
    send_at_once(workers, merge(A, B), report(A, "e", "rash"))
    workers.settle()
    assert codes(workers, A) == (A, ["cough"])
    assert [json.loads(one["value"])["patient_id"] for one in workers.written["harm.rejects"]] == [A, A]


def test_an_event_that_waits_for_a_lost_probe_is_applied_after_a_restore(workers):
    workers.send(merge(A, B))
    workers.produce(report(B, "e", "cough"))
    workers.read(workers.owner(B))
    workers.waiting[workers.owner(A)].clear()
    for partition in workers.progress:
        workers.progress[partition] = Progress(version=1, partitions=3, generation=1)
    workers.restart()
    workers.append(notice(workers.cluster.events, 3, B, merged_id=B))
    workers.settle()
    assert codes(workers, B) == (B, ["cough"])


def test_a_lost_probe_is_sent_again_by_an_event_that_comes_over_a_minute_later(workers):
    workers.send(merge(A, B))
    workers.produce(report(B, "e", "cough"))
    workers.read(workers.owner(B))
    workers.waiting[workers.owner(A)].clear()
    workers.clock += 61_000
    workers.send(report(B, "e", "gout"))
    assert codes(workers, B) == (B, ["cough", "gout"])


def test_a_stored_table_and_topic_that_were_stopped_in_the_middle_of_merges_go_on(workers):
    """These two files pin version 3 of a merged patient, and the relays that go with it."""
    folder = ROOT / "tests" / "data" / "golden" / "3"
    for table, stored in zip(workers.tables, json.loads((folder / "merging-tables.json").read_text()), strict=True):
        table |= table_of(stored)
    for partition, offset, key, value, headers in json.loads((folder / "merging-topic.json").read_text()):
        workers.ends[partition] = offset
        decoded = [(name, b64decode(header)) for name, header in headers]
        workers.append(Outgoing(workers.cluster.events, partition, key.encode(), value.encode(), decoded))
    workers.ends = [100] * 3  # past all that the tables have seen
    workers.settle()
    assert visits(workers.find(C)) == [("2024-01", "cough"), ("2024-02", "gout"), ("2024-03", "rash")]
    workers.send(unmerge(A, B), event("retract", C, source_id="c3"))
    assert [codes(workers, one) for one in (A, C)] == [(A, ["cough"]), (B, ["gout"])]
    assert (workers.find(A).traits, workers.find(B).traits) == ({"age": 60}, {})


def test_a_retraction_for_an_unknown_id_is_answered_and_makes_no_chart(workers):
    workers.send(event("retract", A, source_id="c1"))
    assert (len(workers.predictions), workers.stored(A).master.is_known) == (1, False)


def test_a_patient_whom_a_release_stored_takes_corrections_and_says_why_they_cannot_be_unmerged(risk_snapshot):
    """In that table, "b" was merged into "a"."""
    workers = Workers(risk_snapshot)
    stored = (ROOT / "tests" / "data" / "golden" / "1" / "table.json").read_text()
    workers.tables[workers.owner("a")] |= table_of(json.loads(stored))
    for progress in workers.progress.values():
        progress.generation = 1  # so that its offsets come after those in the table
    pointer = StoredPatient(Master("b"))
    pointer.master.merged_into = "a"
    workers.tables[workers.owner("b")].update(pointer.save({}.get))
    first, *others = workers.find("b").with_reports()

    workers.send(event("cancel", "b", encounter_id=first.name), unmerge("b", "a"))
    assert workers.find("b").with_reports() == others
    assert ["release 0.2 or earlier applied this merge" in cause for cause in workers.rejects] == [True]
    workers.send(report(C, "new", "cough"), merge(C, "b"), unmerge(C, "a"))
    assert (workers.find("b").with_reports(), codes(workers, C)) == (others, (C, ["cough"]))
    workers.send(erase("b"), report("b", "e", "gout"))
    assert (codes(workers, "a"), codes(workers, "b")) == (("a", []), ("b", ["gout"]))
