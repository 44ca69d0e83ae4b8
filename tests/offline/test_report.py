import csv
import io
import json
import math
import re
from statistics import fmean

import pytest
from selenium.webdriver import Keys
from selenium.webdriver.support.select import Select

import harm_stream
from harm_offline.simulate import TREATMENT_EFFECTS, Trial
from harm_stream.model.ranking.lists import ListRanker
from harm_stream.model.snapshot import encode_snapshot
from harm_stream.records.events import make_event
from testbed.command import condition, harm, lines, write_events
from tests.support.browser import HOSTILE, assert_inert_and_fits_a_phone, text_of
from tests.support.cohorts import quick_snapshot, random_visits, records_of


def numbers(path):
    return json.loads(re.search(r'application/json">(.*?)</script>', path.read_text())[1])


def name(rule):
    return (*(one["name"] for one in rule["lhs"]), rule["rhs"]["name"])


@pytest.fixture(scope="module")
def report(trial, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    given = (trial / "events.jsonl", "--snapshot", trial / "model.harm")
    events = lines((trial / "events.jsonl").read_text())[:500]
    test = write_events(folder / "test", [event | {"patient_id": f"x{event['patient_id']}"} for event in events])
    harm("evaluate", *given, "--test", test, "--out", folder / "results")
    asked = [f"--rule={lhs} -> myocardial infarction" for lhs in ("high cholesterol", "hypertension")]
    harm("report", *given, *asked, "--results", folder / "results", "--out", folder / "report.html")
    return folder / "report.html"


def test_the_planted_nuggets_lead_the_list_with_their_support(report):
    nuggets = sorted((rule for rule in numbers(report)["rules"] if rule["nugget"]), key=lambda rule: -rule["low"])
    assert {name(rule) for rule in nuggets[:3]} == set(Trial().planted())
    for rule in nuggets[:3]:
        assert (rule["y"], rule["n"], rule["patients"]) == (8, 8, 8)
        assert rule["low"] < rule["mean"] < rule["high"]


@pytest.mark.parametrize("rhs", TREATMENT_EFFECTS)
def test_the_treatment_effect_shows_and_the_site_has_none(report, rhs):
    data = numbers(report)
    traits = [trait["name"] for trait in data["traits"]]
    rule = next(rule for rule in data["rules"] if name(rule) == (rhs,))

    def log_ratio(trait):
        first, second = (group["model"][0] for group in rule["groups"][str(traits.index(trait))])
        return math.log(second / first)

    # The standard error of a log ratio of two halves, counting each patient's reports as one.
    error = 2 / math.sqrt(rule["patients_held"])
    assert abs(log_ratio("arm") - math.log(TREATMENT_EFFECTS[rhs])) < 3 * error
    assert abs(log_ratio("site")) < 2 * error < abs(log_ratio("arm"))


@pytest.mark.parametrize("rhs", TREATMENT_EFFECTS)
def test_the_interval_for_the_arm_excludes_one_and_covers_the_planted_effect(report, rhs):
    data = numbers(report)
    arm = [trait["name"] for trait in data["traits"]].index("arm")
    rule = next(rule for rule in data["rules"] if name(rule) == (rhs,))
    ((_, low, high),) = data["ratios"][rule["ratios_at"]]["by_trait"][arm]
    assert data["traits"][arm]["comparison"]["reference"] == "placebo"
    assert not low <= 1 <= high
    assert low <= TREATMENT_EFFECTS[rhs] <= high


def test_the_page_says_that_the_arm_changes_the_mix_and_the_site_does_not(report, browser):
    browser.get(report.as_uri())
    assert re.search(r"arm\s+changes the mix", text_of(browser, "findings"))
    assert re.search(r"site\s+(little or no change|too little evidence)", text_of(browser, "findings"))
    Select(browser.find_element("id", "first-trait")).select_by_visible_text("arm")
    assert "Odds ratios for myocardial infarction" in text_of(browser, "panels")
    assert "By arm, against placebo" in text_of(browser, "panels")


def report_on_wards(folder, snapshot, wards, *flags):
    """Write the report on patients with these wards, and return its path."""
    (folder / "snapshot").write_bytes(encode_snapshot(snapshot))
    events = write_events(folder / "events", ward_events(wards))
    harm("report", events, "--snapshot", folder / "snapshot", "--out", folder / "report.html", *flags)
    return folder / "report.html"


def ward_events(wards):
    patients = [{"type": "patient", "patient_id": f"p{k}", "traits": {"ward": ward}} for k, ward in enumerate(wards)]
    return [*patients, *random_visits(len(wards), 4), condition("p0", "e0", "rarity")]


def test_a_hidden_level_or_reference_has_no_ratio(tmp_path, browser):
    wards = "A" * 20 + "B" * 2 + "C" * 10
    snapshot = quick_snapshot(ward_events(wards), blend=False)
    data = numbers(report_on_wards(tmp_path, snapshot, wards))
    assert data["traits"][0]["comparison"] == {"names": ["C"], "reference": "A"}
    ((estimate, _, _),) = data["ratios"][0]["by_trait"][0]
    column = snapshot.conditions.index(data["ratios"][0]["condition"])
    assert estimate == pytest.approx(math.exp(snapshot.rules.effects[1, column]), rel=1e-3)

    page = report_on_wards(tmp_path, snapshot, "A" * 2 + "B" * 20 + "C" * 10)
    assert numbers(page)["traits"][0]["comparison"] == {"names": [], "reference": None}
    browser.get(page.as_uri())
    assert "There is no ratio by ward" in text_of(browser, "panels")


@pytest.mark.parametrize(
    ("prior", "sentence"),
    [("pooled", "There is no estimate for rarity"), ("paper", "This snapshot has no intervals for group differences")],
)
def test_the_page_says_where_there_is_no_estimate(tmp_path, browser, prior, sentence):
    wards = "AB" * 10
    snapshot = quick_snapshot(ward_events(wards), prior=prior, blend=False)
    snapshot.diagnostics.approximations = ["Only some were sampled."]
    browser.get(report_on_wards(tmp_path, snapshot, wards, "--min-patients=1", "--rule=-> rarity").as_uri())
    assert sentence in text_of(browser, "panels")
    assert "Approximation: Only some were sampled." in text_of(browser, "approximations")


@pytest.mark.parametrize("prior", ["pooled", "paper"])
def test_a_rules_figures_are_those_of_the_posteriors_that_serving_uses(prior):
    events = random_visits(30, 4, "abcdefg")
    for number in range(30):
        events.append({"type": "patient", "patient_id": f"p{number}", "traits": {"ward": "AB"[number % 2]}})
    events += [condition(f"p{number}", "e0", "b", standing=True) for number in range(8)]
    snapshot = quick_snapshot(events, prior=prior, blend=False, max_conditions=6)
    rhs = "b"
    lhs = next(key for key in snapshot.conditions if key != rhs)

    served = []
    for record in records_of(events):
        # A further encounter that holds the left side makes serving count the rule over all the others.
        record.apply(make_event(condition(record.patient_id, "next", lhs)))
        workings = ListRanker(snapshot).workings(record, opens=False, asked=rhs)
        posteriors = workings.posteriors
        last_rule = len(record.standing) + workings.stage if workings.stage else 0
        n = posteriors.n[last_rule]
        y = posteriors.y[last_rule, workings.asked]
        pi = posteriors.pi[last_rule, workings.asked]
        if n > 0 and rhs not in record.standing:
            served.append((y + pi) / (n + pi + posteriors.tau))

    listed = harm_stream.rules(events, snapshot=snapshot, min_patients=1)
    rule = next(rule for rule in listed if name(rule) == (lhs, rhs))
    assert rule["patients"] == len(served)
    assert rule["mean"] == pytest.approx(fmean(served), abs=1e-4)


def test_it_holds_no_patient_id_no_small_group_and_no_outside_address(report):
    sizes = []
    for rule in numbers(report)["rules"]:
        sizes.append(rule["patients_held"])
        sizes += [count for count in rule["histogram"]["counts"] if count]
        for groups in rule["groups"].values():
            sizes += [group["patients"] for group in groups]
    assert min(sizes) == 5
    assert not re.search(r"p00\d{3}", report.read_text())
    assert set(re.findall(r"https?://[^\"]+", report.read_text())) == {"http://www.w3.org/2000/svg"}


def test_a_reader_searches_compares_and_crosses_traits(report, browser):
    browser.get(report.as_uri())
    assert "The chains converged" in text_of(browser, "verdict")
    assert "Calibration of blend" in text_of(browser, "results")
    assert re.findall(r"[AB]: (.*) →", text_of(browser, "panels")) == ["high cholesterol", "hypertension"]
    browser.find_element("id", "search").send_keys("nausea vomit")
    browser.find_element("css selector", "[aria-label='Show nausea → vomiting as B']").send_keys(Keys.ENTER)
    Select(browser.find_element("id", "second-trait")).select_by_visible_text("arm")
    assert "B: nausea → vomiting" in text_of(browser, "panels")
    assert "age 60-69, arm treatment (" in text_of(browser, "panels")
    assert_inert_and_fits_a_phone(browser)


def test_hostile_names_stay_text_in_the_page_and_in_csv_and_rare_ones_are_not_named(tmp_path, browser):
    wards = ["lone", *(HOSTILE[k % 2] for k in range(1, 20))]
    patients = [{"type": "patient", "patient_id": f"p{k}", "traits": {"ward": ward}} for k, ward in enumerate(wards)]
    visits = random_visits(20, 4, [*HOSTILE, "cough"])
    events = [*patients, *visits, condition("p0", "e0", "rarity")]
    (tmp_path / "s").write_bytes(encode_snapshot(quick_snapshot(events, blend=False)))
    given = (write_events(tmp_path / "in", events), "--snapshot", tmp_path / "s")
    harm("report", *given, "--out", tmp_path / "report.html")
    assert not re.search('rarity|lone"', (tmp_path / "report.html").read_text().replace('"alone"', ""))
    browser.get((tmp_path / "report.html").as_uri())
    assert f"{HOSTILE[0]} → {HOSTILE[1]}" in text_of(browser, "rule-table")
    assert_inert_and_fits_a_phone(browser)

    rows = list(csv.DictReader(io.StringIO(harm("rules", *given, "--format", "csv").stdout)))
    assert {row["rhs_name"] for row in rows} == {HOSTILE[0], "'=1+1", "cough"}
    codes = [event["code"] for event in visits]
    encounters = list(zip(codes[::2], codes[1::2], strict=True))
    listed = json.loads(harm("rules", *given, "--format", "json", "--search", "COUGH").stdout)
    assert len(listed) == 4
    rule = next(rule for rule in listed if name(rule) == ("cough", "=1+1"))
    assert rule["y"] == encounters.count(("cough", "=1+1"))
