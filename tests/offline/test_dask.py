"""`fit` and `refit` on a real Dask scheduler and worker processes, through the commands."""

import os
import shutil
import subprocess
import sys
from contextlib import closing

import dask
import pandas as pd
import pytest
from distributed import Client
from msgspec.structs import replace

import harm_stream
from harm_offline.monitor.counts import matched_table
from harm_offline.refit.alarm_gate import standing_alarms
from harm_offline.refit.job import _Job, _read
from harm_offline.refit.reading import ReadingPlan
from harm_offline.simulate import Clinic
from harm_offline.tasks import threads
from harm_offline.tasks.dask_cluster import connect
from harm_stream.errors import ExitCode, UsageError
from harm_stream.model.matching.settings import Matching
from harm_stream.model.settings import Settings
from harm_stream.model.snapshot import Watermark
from harm_stream.stream.kafka.cluster import Cluster
from harm_stream.stream.kafka.security import Security, TlsFiles
from testbed.command import REFERENCE_FILES, ROOT, condition, harm, lines, write_events
from testbed.dask_cluster import DaskCluster
from testbed.faults import stored
from testbed.feed_faults import until
from testbed.kafka import wait_for
from testbed.ports import spare_port
from tests.support.cohorts import records_of
from tests.support.specialty_clinic import clinic_events, of_types

pytestmark = pytest.mark.slow

# The command, but that a few thousand reports make a large cohort with several shards, and blocks are small.
IN_SMALL_SHARDS = [
    sys.executable,
    "-c",
    "from harm_offline import cohort; cohort.SHARD_REPORTS = 2000; cohort.SAMPLE_REPORTS = 3000\n"
    "from harm_offline.cohort import streaming; streaming._BLOCK_BYTES = 5000\n"
    "from harm_stream.cli import main; main()",
]


def start(*arguments, env=None):
    command = [*IN_SMALL_SHARDS, *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=os.environ | (env or {})
    )


def finish(process):
    out, errors = process.communicate(timeout=600)
    assert process.returncode == 0, errors
    return out, errors


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, compiled):
    with DaskCluster(tmp_path_factory.mktemp("dask")) as running:
        running.add_worker()
        running.add_worker()
        yield running


@pytest.fixture(scope="module")
def events():
    simulated = harm("simulate", "--patients", 200, "--encounters", 2000, "--conditions", 40)
    return lines(simulated.stdout)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory, events):
    """A Parquet dataset between two files of events, whose corrections only come out right in order. Flags follow."""
    folder = tmp_path_factory.mktemp("inputs")
    conditions = pd.DataFrame([event for event in events if event["type"] == "condition"])
    (folder / "dataset").mkdir()
    for number in range(3):
        conditions[number * 2000 : (number + 1) * 2000].to_parquet(folder / "dataset" / f"{number}.parquet")
    first = conditions.iloc[0].to_dict()
    before = [event for event in events if event["type"] == "patient"]
    before += [{"type": "erase", "patient_id": "p00009"}, {"type": "merge", "patient_id": "p00002", "into": "p00003"}]
    before += [condition(f"p{number:05}", None, "asthma", standing=True) for number in range(10, 30)]
    before += [{"type": "observed", "patient_id": f"p{number:05}", "start": "2000"} for number in range(5, 220)]
    before += [{"type": "death", "patient_id": f"p{number:05}", "time": first["time"]} for number in range(30, 40)]
    for number, event in enumerate(conditions[::10].to_dict("records")):
        dated = {"patient_id": event["patient_id"], "time": event["time"]}
        before.append({"type": "measurement", "code": "HDL", "value": 30 + number % 41, **dated})
        before.append({"type": "visit", "code": f"kind {number % 3}", **dated})
    before += of_types(clinic_events(60, prefix="other"), "visit", "condition", "measurement")
    after = [first | {"type": "retract"}, {"type": "erase", "patient_id": "p00007"}]
    after += [{"type": "merge", "patient_id": "p00003", "into": "p00004"}, condition("p00002", "late", "gout")]
    (folder / "outcomes.toml").write_text(
        '[outcomes.pain]\ncodes = ["head*", "back*"]\nfirst_onset = false\n'
        '[outcomes.acute]\ntype = "visit"\ncodes = ["kind 1"]\nfirst_onset = false'
    )
    return [
        write_events(folder / "before.jsonl", before),
        folder / "dataset",
        write_events(folder / "after.jsonl", after),
        *("--max-lhs", 2, "--outcomes", folder / "outcomes.toml"),
    ]


@pytest.fixture(scope="module")
def local_fit(inputs, tmp_path_factory, compiled):
    path = tmp_path_factory.mktemp("local") / "model.harm"
    out, errors = finish(start("fit", *inputs, "--out", path))
    assert "Every effect is drawn over all patients" in out
    assert "Risk by a date" in out
    risk = harm_stream.load_snapshot(path).risk
    assert all(own.departures.any() for own in risk.named)
    assert risk.others.slopes.any()
    assert len(harm_stream.load_snapshot(path).blend.others.tables.lift)
    return path, errors


def tasks_run(cluster):
    with closing(Client(cluster.address, set_as_default=False)) as client:
        return client.run_on_scheduler(lambda dask_scheduler: set(dask_scheduler.task_prefixes))


def test_a_fit_on_two_workers_gives_the_snapshot_of_the_local_fit(cluster, inputs, local_fit, tmp_path):
    local, local_messages = local_fit
    _, messages = finish(start("fit", *inputs, "--scheduler", cluster.address, "--out", tmp_path / "s"))
    assert (tmp_path / "s").read_bytes() == local.read_bytes()
    assert messages == local_messages
    assert {"read_file", "run_chain", "sweep_shard", "draw_batch"} <= tasks_run(cluster)


def test_a_worker_killed_in_mid_fit_costs_only_time(inputs, local_fit, tmp_path):
    with DaskCluster(tmp_path) as own:
        doomed = own.add_worker()  # it is alone at first, so it holds every shard
        fit = start("fit", *inputs, "--scheduler", own.address, "--out", tmp_path / "s")
        wait_for(lambda: "sweep_shard" in tasks_run(own), "the sweeps over the shards", seconds=300)
        doomed.kill()
        assert fit.poll() is None
        own.add_worker()
        finish(fit)
    assert (tmp_path / "s").read_bytes() == local_fit[0].read_bytes()


def test_frames_are_fitted_from_python_over_tls(certificates, tmp_path, compiled):
    authority, certificate = certificates
    flags = ["--tls-ca-file", authority, "--tls-cert", certificate]
    frames = [pd.read_csv(path) for path in REFERENCE_FILES]
    settings = {"distributed.comm.tls.ca-file": str(authority), "distributed.comm.tls.client.cert": str(certificate)}
    with DaskCluster(tmp_path, protocol="tls", flags=flags) as secured, dask.config.set(settings):
        secured.add_worker()
        fitted = harm_stream.fit(*frames, seed=3, scheduler=secured.address)
    assert fitted.snapshot.id == harm_stream.fit(*frames, seed=3).snapshot.id


def test_a_refit_on_two_workers_ranks_as_the_local_one(cluster, deployment, events, trial, tmp_path):
    first = deployment.harm("publish", trial / "model.harm").stdout.strip()
    deployment.worker()
    late = [event | {"encounter_id": "late", "time": "2031-01-01"} for event in events if "code" in event][::9]
    deployment.send([*events, *late, condition("probe", "e", "cough")])
    deployment.topic("predictions").wait(len(events) + len(late) + 1)
    wait_for(
        lambda: (
            sum("late" in str(patient) for patient in stored(deployment).values())
            == len({e["patient_id"] for e in late})
            and "probe" in stored(deployment)
        ),
        "the table",
    )

    local, messages = finish(start("refit", env=deployment.env))
    assert "held-out encounters" in messages
    deployment.harm("snapshots", "rollback", first)
    on_dask, _ = finish(start("refit", "--scheduler", cluster.address, env=deployment.env))
    assert on_dask == local  # an id is a checksum of the whole snapshot
    assert "read" in tasks_run(cluster)


def test_a_refit_finds_the_same_drop_on_two_workers_as_on_threads(cluster, outcome_snapshot):
    last_day = outcome_snapshot.risk.last_day
    served = replace(outcome_snapshot, reach=Watermark(last_day, accepted_day=last_day - 365))
    records = records_of(until(Clinic(200).events(), last_day - 60))

    def log_of(executor):
        said = []
        shared = executor.share(served)
        tables = [executor.submit(matched_table, part, shared) for part in (records[:90], records[90:])]
        standing_alarms(executor, tables, served, last_day, said.append)
        return said

    with connect(cluster.address) as workers, threads(1) as local:
        assert log_of(workers) == log_of(local)
        assert "An alarm stands: drop" in log_of(local)[0]


def test_kafkas_password_stays_out_of_dasks_logs_and_task_names_when_a_task_fails(cluster):
    security = Security(TlsFiles(ca=cluster.folder / "missing.pem"), username="harm", password="very-secret")
    with connect(cluster.address) as workers:
        kafka = Cluster(f"127.0.0.1:{spare_port()}", security=security)
        task = workers.submit(_read, _Job(kafka, [0], ReadingPlan(1, Settings(), Matching())), 0)
        with pytest.raises(UsageError, match="cannot load --kafka-ca"):
            task.result()
        with closing(Client(cluster.address, set_as_default=False)) as client:
            shown = client.run_on_scheduler(
                lambda dask_scheduler: [repr((task.key, task.run_spec)) for task in dask_scheduler.tasks.values()]
            )
    assert any("read-" in description for description in shown)
    assert "very-secret" not in cluster.logs() + "".join(shown)


def test_bad_input_on_a_worker_is_named_to_the_user_and_not_in_dasks_logs(cluster, tmp_path):
    rows = {"patient_id": ["very-private"] * 2, "code": ["a", "b"], "time": ["2024-01-01", "not-a-day"]}
    pd.DataFrame(rows).to_parquet(tmp_path / "bad.parquet")
    crowded = write_events(tmp_path / "crowded", [condition("very-private", "e", str(code)) for code in range(501)])
    for path, place in ((tmp_path / "bad.parquet", "bad.parquet, row 2"), (crowded, "crowded, line 501")):
        done = harm("fit", path, "--scheduler", cluster.address, "--out", tmp_path / "s", status=ExitCode.BAD_INPUT)
        assert place in done.stderr
    assert "very-private" not in cluster.logs()
    assert "not-a-day" not in cluster.logs()


def test_an_unreachable_scheduler_and_the_papers_prior_are_refused_before_any_work(tmp_path):
    given = (*REFERENCE_FILES, "--scheduler", f"tcp://127.0.0.1:{spare_port()}", "--out", tmp_path / "s")
    unreachable = harm("fit", *given, status=ExitCode.SYSTEM).stderr
    assert unreachable.startswith("error: cannot reach a Dask scheduler")
    assert "a row for each patient" in harm("fit", *given, "--prior", "paper", status=ExitCode.USAGE).stderr


@pytest.mark.parametrize("other", ["changed", "released"])
def test_a_worker_with_another_release_is_refused_before_any_work(tmp_path, other):
    copy = tmp_path / "copy"
    shutil.copytree(ROOT / "offline" / "harm_offline", copy / "harm_offline", ignore=shutil.ignore_patterns("__py*"))
    if other == "changed":
        (copy / "harm_offline" / "added.py").write_text("# another build")
    else:
        shutil.rmtree(copy / "harm_offline" / "tasks")  # the first release has nothing for Dask
    with DaskCluster(tmp_path) as own:
        own.add_worker(cwd=copy)
        given = (*REFERENCE_FILES, "--scheduler", own.address, "--out", tmp_path / "s")
        errors = harm("fit", *given, status=ExitCode.SYSTEM).stderr
    assert errors.startswith("error: the Dask worker tcp://127.0.0.1:")
    assert "Install the same release everywhere" in errors
