"""Risks by a date on a deployment: in predictions, over HTTP, in the standard outputs, on the page, and in a refit."""

import csv
import io
import json
from datetime import date

import pytest
from fhirclient.models.riskassessment import RiskAssessment

from testbed.command import by_patient, condition, harm, lines, write_events
from testbed.deployment import Deployment, request, url_of, wait_for_log
from testbed.faults import stored
from testbed.kafka import wait_for
from tests.support.browser import assert_inert_and_fits_a_phone, text_of

EVENTS = [
    {"type": "patient", "patient_id": "a", "traits": {"age": 66, "sex": "female"}},
    {"type": "observed", "patient_id": "a", "start": "2018-01-01", "end": "2020-06-30"},
    condition("a", None, "diabetes", time="2019-03-01"),
    condition("a", None, "cough", time="2020-05-01"),
    {"type": "observed", "patient_id": "open", "start": "2020-01-01"},
    {"type": "death", "patient_id": "dead", "time": "2020-01-01"},
]


@pytest.fixture(scope="module")
def served(broker_address, followed, tmp_path_factory):
    """Two workers, so that one of them must ask the other."""
    with Deployment(broker_address, tmp_path_factory.mktemp("risks")) as deployment:
        deployment.harm("publish", followed / "model.harm")
        flags = ("--risk-days", 180, "--risk-assessments")
        urls = [url_of(deployment.worker(*flags, name=name)) for name in ("first", "second")]
        deployment.send(EVENTS)
        predictions = deployment.topic("predictions").wait(len(EVENTS))
        yield deployment, urls, predictions


def get(url):
    """Wait out a rebalance."""
    replies = []
    wait_for(lambda: replies.append(request(url)) or replies[-1].status != 503, "the patient's worker")
    return replies[-1]


def test_a_workers_risks_equal_the_commands(served, followed, tmp_path):
    _, urls, predictions = served
    given = (write_events(tmp_path / "events", EVENTS), "--snapshot", followed / "model.harm")
    assert by_patient(predictions) == by_patient(lines(harm("predict", *given, "--risk-days", 180).stdout))

    def of_the_command(at, days):
        rows = csv.DictReader(io.StringIO(harm("risk", *given, "--at", at, "--days", days).stdout))
        return [(row["code"], float(row["risk"]), float(row["typical"])) for row in rows if row["patient_id"] == "a"]

    def figures(risks):
        return [(risk["code"], risk["risk"], risk["typical"]) for risk in risks["conditions"]]

    assert figures(by_patient(predictions)["a"][-1]["risks"]) == of_the_command("2020-05-01", 180)
    at_the_end = of_the_command("2020-06-30", 400)
    earlier = of_the_command("2019-01-01", 30)
    for url in urls:
        assert figures(json.loads(get(f"{url}/patients/a/risk?days=400").body)) == at_the_end
        assert figures(json.loads(get(f"{url}/patients/a/risk?days=30&at=2019-01-01&all=true").body))[:3] == earlier


def test_the_route_starts_from_today_while_observation_lasts_and_refuses_plainly(served):
    _, urls, _ = served
    for url in urls:
        before = date.today().isoformat()
        assert json.loads(get(f"{url}/patients/open/risk").body)["as_of"] in (before, date.today().isoformat())
        assert json.loads(get(f"{url}/patients/dead/risk").body)["conditions"] == []
        too_far = get(f"{url}/patients/a/risk?days=9999")
        assert too_far.status == 400 and "at most" in too_far.body
        assert {get(f"{url}/patients/a/risk?{query}").status for query in ("days=0", "days=x", "at=soon")} == {400}


def test_a_risk_assessment_and_a_card_keep_risks_apart_from_scores(served):
    _, (url, _), _ = served
    risks = json.loads(get(f"{url}/patients/a/risk").body)["conditions"]
    resource = json.loads(get(f"{url}/patients/a/risk-assessment").body)
    dated = [entry for entry in RiskAssessment(resource).as_json()["prediction"] if "probabilityDecimal" in entry]
    assert [entry["probabilityDecimal"] for entry in dated] == pytest.approx([100 * risk["risk"] for risk in risks])
    assert all(entry["whenPeriod"] == {"start": "2020-07-01", "end": "2020-12-27"} for entry in dated)
    assert all("probabilityDecimal" not in entry for entry in resource["prediction"] if "score" in entry["rationale"])

    *scores, card = json.loads(get(f"{url}/patients/a/cards").body)["cards"]
    assert len(scores) == 2
    assert card["summary"].startswith("Risk of being recorded in the 180 days after 2020-06-30: ")
    assert "| Risk within | 45 days | 90 days | 135 days | 180 days |" in card["detail"]
    assert "Raised by diabetes" in card["detail"]
    assert json.loads(get(f"{url}/patients/dead/cards").body) == {"cards": []}


def test_the_live_page_draws_a_curve_for_each_risk_and_none_for_the_dead(served, browser):
    _, (url, _), _ = served
    browser.get(f"{url}/#patient=a")
    wait_for(lambda: "Raised by diabetes" in text_of(browser, "first-onsets"), "the risks")
    assert "cough" in text_of(browser, "recurrences")
    assert len(browser.find_elements("css selector", "#risks svg")) == 4
    assert_inert_and_fits_a_phone(browser)
    browser.get(f"{url}/#patient=dead")
    wait_for(lambda: "died on 2020-01-01" in text_of(browser, "died"), "the other patient")
    assert not browser.find_element("id", "risks").is_displayed()


def test_the_live_page_warns_first_of_an_unmatched_history_and_gives_no_list_for_a_visit_that_never_was(
    served, browser
):
    deployment, (url, _), _ = served
    foreign = [
        condition("foreign", None, code, system="SNOMED", time="2020-01-01") for code in ("38341003", "44054006")
    ]
    deployment.send([*foreign, condition("foreign", None, "cough", time="2020-01-01")])
    browser.get(f"{url}/#patient=foreign")
    wait_for(lambda: "cough" in text_of(browser, "encounters"), "the chart")
    heading, warning, *_ = filter(None, text_of(browser, "chart").splitlines())
    assert heading == "Patient foreign"
    assert warning.startswith("Most of this patient's history") and "SNOMED CT" in warning
    assert "first time" not in text_of(browser, "chart")
    assert "38341003, unmatched\n44054006, unmatched\ncough" in text_of(browser, "encounters")
    assert_inert_and_fits_a_phone(browser)

    browser.get(f"{url}/#patient=open")
    wait_for(lambda: "first time" in text_of(browser, "next_encounter"), "the other patient")
    assert "latest encounter" not in text_of(browser, "chart")
    assert not browser.find_element("id", "unmatched").is_displayed()


def test_a_refit_fits_risks_and_compares_them_on_the_time_since(deployment, hazards, tmp_path):
    events = [event for event in hazards.events if int(event["patient_id"][1:]) < 1200]
    earlier = write_events(tmp_path / "earlier", [event for event in events if event.get("time", "") < "2019"])
    harm("fit", earlier, "--no-blend", "--out", tmp_path / "first")
    deployment.harm("publish", tmp_path / "first")
    worker = deployment.worker("--risk-days", 1800)
    wait_for_log(worker, "Predictions will hold no risks")  # the first snapshot's data span only four years
    deployment.send(events)
    last = events[-1]["patient_id"]
    deployment.topic("predictions").wait(len(events))
    wait_for(lambda: all(one.follow_up.periods for one in stored(deployment).values()), "the table")
    done = deployment.harm("refit")
    assert "held-out patients, its risks' log loss is" in done.stderr
    assert "Deaths, per 100 patients: from" in done.stderr
    wait_for_log(worker, done.stdout.strip())
    assert request(f"{url_of(worker)}/patients/{last}/risk?days=30").status == 200
