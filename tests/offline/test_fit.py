import math
import multiprocessing
import resource
import signal
import subprocess
import sys

import msgspec
import psutil
import pytest

import harm_stream
from harm_offline import pipeline
from harm_offline.rules.base import Fit
from harm_stream import Predictor, load_snapshot
from harm_stream.errors import ExitCode, HarmWarning
from harm_stream.model.diagnostics import Move
from harm_stream.model.snapshot import encode_snapshot
from harm_stream.reporters import WarningReporter
from testbed.command import COMMAND, REFERENCE_FILES, condition, harm, lines, write_events
from testbed.kafka import wait_for
from tests.support.cohorts import quick_snapshot, random_visits, records_of


def patient(name, **traits):
    return {"type": "patient", "patient_id": name, "traits": traits}


AWKWARD = {
    "one report": [condition("p0", "e0", "a")],
    "one patient, no traits, 1,000 encounters": random_visits(1, 1000),
    "one condition": random_visits(20, 3, "a"),
    "a condition in every encounter": [
        event for other in random_visits(30, 4, "bcdef") for event in (other | {"code": "a"}, other)
    ],
    "traits with one level, with thousands, and continuous": [
        *(patient(f"p{k}", ward="east", postcode=f"x{k}", weight=50 + k % 7) for k in range(2000)),
        *random_visits(2000, 1),
    ],
}


@pytest.mark.parametrize("prior", ["pooled", "paper"])
@pytest.mark.parametrize("name", AWKWARD)
def test_an_awkward_cohort_gives_finite_and_sensible_predictions(name, prior, recwarn):
    events, continuous, said = AWKWARD[name], ("weight",) * ("continuous" in name), []
    fitted = quick_snapshot(events, said.append, prior=prior, continuous=continuous)
    assert any("'postcode' is left out" in line for line in said) == bool(continuous)
    assert not recwarn.list
    predictor = Predictor(fitted, top=10)
    for event in [*events[:3000], patient("new", weight=1e9), condition("new", "e", "unfitted")]:
        predictor.feed(event)
    for who in ("p0", "new"):
        ranked = predictor.predict(who).next_encounter
        assert all(0 <= e.score <= 1 and math.isfinite(e.rule.pi + e.rule.tau + sum(e.rule.interval)) for e in ranked)
        if name in ("one condition", "a condition in every encounter"):
            assert next(entry.score for entry in ranked if entry.code == "a") > (0.8 if who == "p0" else 0.4)


def test_the_same_seed_gives_the_same_file_and_another_seed_does_not(trial, tmp_path):
    for name in "ab":
        harm("fit", *REFERENCE_FILES, "--warm", trial / "model.harm", "--out", tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    first, other = (quick_snapshot(random_visits(5, 2), seed=seed, blend=False).rules.rate for seed in (1, 2))
    assert (first != other).all()


def lasting(diagnostics):
    """The hyperparameters that belong to no trait."""
    return [estimate for estimate in diagnostics.estimates if "[" not in estimate.name]


def test_a_warm_start_takes_new_patients_conditions_and_traits_and_finds_the_same_posterior(trial, tmp_path):
    more = [patient("late", sex="other", diet="vegan"), patient("p00001", diet="none"), condition("late", "e", "gout")]
    files = [trial / "events.jsonl", write_events(tmp_path / "more", more)]
    harm("fit", *files, "--warm", trial / "model.harm", "--out", tmp_path / "warm")
    cold, warm = (load_snapshot(path).diagnostics for path in (trial / "model.harm", tmp_path / "warm"))
    assert warm.warmup < cold.warmup
    for a, b in zip(lasting(cold), lasting(warm), strict=True):
        assert abs(a.mean - b.mean) < 4 * math.hypot(a.sd / a.ess_bulk**0.5, b.sd / b.ess_bulk**0.5), a.name


def test_a_warm_fit_counts_the_earlier_draws_only_while_the_new_ones_agree(trial, trial_snapshot):
    def carried_on(fitted):
        return "".join(line for line in fitted.snapshot.diagnostics.approximations if "the earlier fit's" in line)

    events = lines((trial / "events.jsonl").read_text())
    same = harm_stream.fit(events, warm=trial_snapshot, blend=False, seed=1)
    assert carried_on(same)
    assert same.snapshot.diagnostics.draws < trial_snapshot.diagnostics.draws / 2
    assert max(record["r_hat"] for record in same.diagnostics) < 1.05

    # Each encounter is now there twice, so conditions recur far more, and τ falls.
    again = [event | {"encounter_id": event["encounter_id"] + "b"} for event in events if "code" in event]
    moved = harm_stream.fit(events + again, warm=trial_snapshot, blend=False, seed=1)
    assert "mu_tau" not in carried_on(moved)
    assert moved.draws["mu_tau"].max() < same.draws["mu_tau"].min()


def test_divergences_bring_a_warning(monkeypatch):
    events = random_visits(5, 2)
    sampled = quick_snapshot(events, prior="paper")
    sampled.diagnostics = msgspec.structs.replace(sampled.diagnostics, moves=[Move("split HMC", 0.5, divergences=7)])
    monkeypatch.setattr(pipeline, "fit", lambda *arguments, **keywords: Fit(sampled, {}))
    with pytest.warns(HarmWarning, match="7 of the sampler's trajectories diverged"):
        pipeline.fit_records(records_of(events), sampled.settings, [], WarningReporter())


def chains_of(process):
    """Its children but for the resource trackers."""
    return [child for child in process.children() if "--process-name" in child.cmdline()]


@pytest.mark.slow
def test_a_script_with_no_main_guard_is_run_once_and_warns_of_nothing(tmp_path):
    arguments = ["fit", *REFERENCE_FILES, "--prior", "paper", "--out", tmp_path / "s"]
    script = tmp_path / "script.py"
    script.write_text("from harm_stream.cli import main\nprint('the script began')\nmain()\n")
    done = subprocess.run([sys.executable, script, *arguments], capture_output=True, text=True, check=True)
    assert done.stdout.count("the script began") == 1
    assert "warning" not in done.stderr.lower()
    assert load_snapshot(tmp_path / "s").diagnostics.chains >= 2


def start_fit(trial, prior, out):
    command = [*COMMAND, "fit", trial / "events.jsonl", "--prior", prior, "--chains", "3", "--out", out]
    return psutil.Popen(command, stderr=subprocess.PIPE, text=True)


def test_a_killed_chain_ends_the_fit_with_a_reason(trial, tmp_path):
    with start_fit(trial, "paper", tmp_path / "s") as fit:
        chains = wait_for(lambda: len(chains_of(fit)) >= 2 and chains_of(fit), "the chains to start")
        chains[0].kill()
        assert fit.wait(60) == ExitCode.INTERNAL
        assert "a chain's process ended early" in fit.stderr.read()
    assert not any(chain.is_running() for chain in chains)


@pytest.mark.parametrize("prior", ["paper", "pooled"])
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_fit_leaves_the_old_file_and_no_process(trial, tmp_path, prior, how):
    (tmp_path / "s").write_text("old")
    with start_fit(trial, prior, tmp_path / "s") as fit:
        children = wait_for(lambda: len(chains_of(fit)) >= 2 and fit.children(), "the chains to start")
        fit.send_signal(how)
        assert fit.wait(30) in (ExitCode.INTERRUPTED, -signal.SIGKILL)
        assert "Traceback" not in fit.stderr.read()
    wait_for(lambda: not any(c.is_running() and c.status() != psutil.STATUS_ZOMBIE for c in children), "them to end")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"s": "old"}


def test_a_fit_is_the_same_in_a_daemon_which_may_not_start_processes(monkeypatch):
    def snapshot_id():
        return harm_stream.fit(random_visits(20, 3), blend=False, chains=2).snapshot.id

    expected = snapshot_id()
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert snapshot_id() == expected


def fit_within(gigabytes, *arguments):
    return subprocess.run(
        [*COMMAND, "fit", *map(str, arguments)],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (gigabytes << 30, gigabytes << 30)),
    )


def test_a_wide_vocabulary_fits_under_the_pooled_prior_and_is_refused_under_the_papers(tmp_path):
    events = write_events(tmp_path / "in", (condition(f"p{k // 50}", f"e{k // 2}", f"c{k}") for k in range(20_000)))
    refused = fit_within(16, events, "--prior", "paper", "--max-conditions", 20_000, "--out", tmp_path / "s")
    assert refused.returncode == ExitCode.REFUSED
    assert "--max-conditions" in refused.stderr
    snapshot = quick_snapshot(lines(events.read_text()), blend=False)
    assert len(snapshot.conditions) == 20_000
    assert len(encode_snapshot(snapshot)) < 100 * 20_000


def test_a_fit_with_too_many_pairs_for_memory_is_refused_before_they_are_counted(tmp_path):
    def crowded(number):
        codes = [{"code": str((number * 7 + k * 31) % 20_000)} for k in range(500)]
        return {"type": "replace", "patient_id": f"p{number}", "encounter_id": "e", "conditions": codes}

    refused = fit_within(16, write_events(tmp_path / "in", map(crowded, range(1000))), "--out", tmp_path / "s")
    assert refused.returncode == ExitCode.REFUSED
    assert "pairs of conditions that share an encounter" in refused.stderr
