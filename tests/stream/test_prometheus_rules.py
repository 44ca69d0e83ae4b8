"""The shipped alert rules, run by promtool on made-up series, and held to what a real worker exports."""

import re
import shutil
import subprocess
from datetime import date, timedelta

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from testbed.deployment import request, url_of
from testbed.kafka import wait_for
from tests.support.product import ROOT, unavailable
from tests.support.worklists import enrolled, report

RULES_FILE = ROOT / "prometheus-rules.yml"
RULES = [rule for group in yaml.safe_load(RULES_FILE.read_text())["groups"] for rule in group["rules"]]
STEP_MINUTES = 4
STEPS = 50


def series(name, values, instance="a", **labels):
    """`values` is a constant, or is in promtool's notation."""
    labels = {"job": "harm-stream", "instance": instance} | labels
    selector = ",".join(f'{label}="{value}"' for label, value in labels.items())
    return {"series": f"{name}{{{selector}}}", "values": values if isinstance(values, str) else f"{values}x{STEPS}"}


def cases(observed, expected, window="week", kind="first_onset", instance="a"):
    labels = {"window": window, "kind": kind, "outcome": "heart" if kind == "named_outcome" else ""}
    return [
        series("harm_observed_cases", observed, instance, **labels),
        series("harm_expected_cases", expected, instance, **labels),
    ]


def rising(name, step):
    return series(name, f"0+{step}x{STEPS}")


def worker(lag, events=0, restored=0):
    restore_lag = series("harm_restore_lag_records", f"{restored * STEPS}-{restored}x{STEPS}")
    return [series("harm_lag_events", lag), rising("harm_events_total", events), restore_lag]


def codes(reports, unknown):
    return [rising("harm_reports_total", reports), rising("harm_unknown_reports_total", unknown)]


UP = series("up", 1)
COUNTED = series("harm_cases_counted", 1)
NAMED = "named_outcome"

# What Prometheus has scraped for 200 minutes, and the alerts that then fire.
SCENES = {
    "as expected": ([COUNTED, *cases(1000, 1000), *cases(9000, 9000, "quarter")], []),
    "a third lost": ([COUNTED, *cases(200, 300), *cases(200, 300, kind="recurrence")], ["HarmDrop"]),
    "no report at all": ([COUNTED, *cases(0, 20)], ["HarmDrop"]),
    "a holiday": ([COUNTED, *cases(8000, 10_000)], []),
    "a small clinic's quiet week": ([COUNTED, *cases(10, 20)], []),
    "nobody is observed": ([COUNTED, *cases(0, 0)], []),
    "one worker's drop is another's surge": ([COUNTED, *cases(500, 1000), *cases(1500, 1000, instance="b")], []),
    "a worker is missing from the sum": (
        [COUNTED, *cases(500, 1000), series("harm_cases_counted", 0, "b")],
        ["HarmCasesNotCounted"],
    ),
    "a drop, with a sweep each hour": (
        [series("harm_cases_counted", "1x9 0x4 " * 4), *cases("0x9 stale _x4 " * 4, "99x9 stale _x4 " * 4)],
        ["HarmDrop"],
    ),
    "half as many again": ([COUNTED, *cases(1500, 1000)], ["HarmSurge"]),
    "a short surge": ([COUNTED, *cases("1000x40 3000x9", 1000)], []),
    "an outcome tripled": ([COUNTED, *cases(1000, 1000), *cases(30, 10, kind=NAMED)], ["HarmSurge"]),
    "a rare outcome tripled": ([COUNTED, *cases(3, 1, kind=NAMED)], []),
    "risks too high": ([COUNTED, *cases(3000, 4000, "quarter")], ["HarmCalibration"]),
    "an outcome's risks too low": ([COUNTED, *cases(150, 100, "quarter", NAMED)], ["HarmCalibration"]),
    "risks a little off": ([COUNTED, *cases(90_000, 100_000, "quarter")], []),
    "too few cases to judge risks": ([COUNTED, *cases(15, 10, "quarter", NAMED)], []),
    "a third recoded": (codes(30, 10), ["HarmUnknownCodes"]),
    "some rare codes": (codes(100, 5), []),
    "a weekend's few reports": (codes(0.2, 0.1), []),
    "an old snapshot": ([series("harm_snapshot_age_seconds", 31 * 86400)], ["HarmStaleSnapshot"]),
    "a recent snapshot": ([series("harm_snapshot_age_seconds", 29 * 86400)], []),
    "a backlog": (worker(20_000, events=500), ["HarmLag"]),
    "a short backlog": (worker("0x47 20000x2", events=500), []),
    "no progress": (worker(5), ["HarmStalled"]),
    "nothing to do": (worker(0), []),
    "a restore": (worker(5, restored=100), []),
    "a worker is down": ([series("up", 0, "b")], ["HarmWorkerDown"]),
    "a worker restarts": ([series("up", "1x48 0x1", "b")], []),
    "another program is down": ([series("up", 0, job="other")], []),
}


@pytest.fixture
def promtool():
    program = shutil.which("promtool") or shutil.which(ROOT / ".cache" / "promtool" / "promtool")
    if program is None:
        unavailable("this needs promtool, which `make promtool` fetches")

    def run(*arguments):
        done = subprocess.run([program, *arguments], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    return run


def scene(name, scraped, alerts, step_minutes=STEP_MINUTES):
    firing = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": f"{STEPS * step_minutes}m",
        "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1} for alert in alerts],
    }
    return {"name": name, "interval": f"{step_minutes}m", "input_series": scraped, "promql_expr_test": [firing]}


def written(folder, scenes, step_minutes=STEP_MINUTES):
    suite = {"rule_files": [str(RULES_FILE)], "evaluation_interval": f"{step_minutes}m", "tests": scenes}
    (folder / "scenes.yml").write_text(yaml.safe_dump(suite))
    return folder / "scenes.yml"


def test_the_rules_are_valid_and_each_alert_has_a_scene_and_says_what_to_check(promtool):
    promtool("check", "rules", "--lint-fatal", RULES_FILE)
    alerts = [rule for rule in RULES if "alert" in rule]
    assert {rule["alert"] for rule in alerts} == {name for _, names in SCENES.values() for name in names}
    assert all(rule["annotations"]["description"].startswith("Check ") for rule in alerts)


@pytest.mark.slow
def test_each_scene_fires_its_own_alerts_and_no_others(promtool, tmp_path):
    scenes = [scene(name, [UP, *scraped], alerts) for name, (scraped, alerts) in SCENES.items()]
    promtool("test", "rules", written(tmp_path, [*scenes, scene("no worker", [], ["HarmWorkerDown"])]))


def test_unknown_codes_are_judged_against_the_week_before(promtool, tmp_path):
    reports = [UP, rising("harm_reports_total", 100)]
    scenes = [
        scene("always so", [*reports, rising("harm_unknown_reports_total", 15)], [], 60),
        scene("risen", [*reports, series("harm_unknown_reports_total", "0x25 0+15x24")], ["HarmUnknownCodes"], 60),
        scene("long too high", [*reports, rising("harm_unknown_reports_total", 33)], ["HarmUnknownCodes"], 60),
    ]
    promtool("test", "rules", written(tmp_path, scenes, 60))


def test_a_worker_exports_every_metric_and_label_that_the_rules_name(embedded_deployment):
    embedded_deployment.harm("publish", ROOT / "tests" / "data" / "golden" / "3" / "outcomes" / "snapshot")
    url = url_of(embedded_deployment.worker("--late-days", 0))
    embedded_deployment.send([*enrolled("a", 70), report("a", "I48.91", str(date.today() - timedelta(days=2)))])

    def samples():
        families = text_string_to_metric_families(request(f"{url}/metrics").body)
        return [sample for family in families for sample in family.samples]

    def heart_cases():
        return [
            one.value for one in samples() if (one.name, one.labels.get("outcome")) == ("harm_observed_cases", "heart")
        ]

    wait_for(lambda: heart_cases() == [1, 1], "the case to be counted in both windows")
    exported = samples()
    expressions = " ".join(rule["expr"] for rule in RULES)
    assert set(re.findall(r"(?<![:\w])harm_\w+", expressions)) <= {sample.name for sample in exported}
    assert set(re.findall(r"job:[\w:]+", expressions)) == {rule["record"] for rule in RULES if "record" in rule}
    for label, values in re.findall(r'(window|kind)[!=~]+"([^"]+)"', expressions):
        assert set(values.split("|")) - {"any_condition"} <= {sample.labels.get(label) for sample in exported}
