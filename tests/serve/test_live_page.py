"""The live page shows the right patient, and says what happened to them. All of its tests share one worker."""

import signal
import time
from contextlib import contextmanager
from datetime import date
from urllib.parse import quote

import pytest
from msgspec.structs import replace
from selenium.webdriver import ActionChains, Keys

from harm_stream.model.snapshot import encode_snapshot
from harm_stream.records.codes import ICD_10_CM
from harm_stream.stream.kafka.embedded import embedded_broker
from testbed.command import condition
from testbed.deployment import Deployment, request, url_of
from testbed.kafka import wait_for
from tests.support.browser import HOSTILE, assert_inert_and_fits_a_phone, set_offline, set_width, text_of
from tests.support.identity_provider import IdentityProvider

pytestmark = pytest.mark.slow

TOKEN = "a-secret-token"
ODD_ID = f"a+b &c=#%20/{HOSTILE[0]}"
NAMES_WITH_COMMAS = ["Fracture, closed; left", "Diabetes, type 2"]


def visit(patient, code, day="2024-03-01", **fields):
    return condition(patient, None, code, time=day, **fields)


def event(kind, patient, **fields):
    return {"type": kind, "patient_id": patient, **fields}


def merge(patient, into):
    return event("merge", patient, into=into)


def unmerge(patient, survivor):
    return event("unmerge", patient, **{"from": survivor})


# Each of these patients has one condition, which bears their id.
SIMPLE = ["77", "34", "61", "1", "2", "3", "4", "erased-one", "erased-old", "erased-new", ODD_ID]
EVENTS = [
    *(visit(patient, f"only-{patient}") for patient in SIMPLE),
    event("patient", "erased-one", traits={"site": "erased-site"}),
    event("patient", "child", traits={"age": 2}, age_at="2005-01-01"),
    event("patient", "dead", traits={"age": 70}, age_at="2010-01-01"),
    event("death", "dead", time="2020-06-15"),
    *(visit("commas", name) for name in NAMES_WITH_COMMAS),
    *(visit("commas", f"Old {name}", standing=True) for name in NAMES_WITH_COMMAS),
    event("measurement", "tested", code="crp", display="<b>CRP</b>", value=0.5, comparator="<", time="2024-03-04"),
    event("measurement", "tested", code="crp", value=9, time="2024-01-01"),
    event("drug", "tested", code="metformin", time="2024-03-01", end="2024-05"),
    *(visit("long", "I10", f"{year}-01-01", system=ICD_10_CM) for year in range(1980, 2024)),
]


@pytest.fixture(scope="module")
def provider():
    with IdentityProvider() as running:
        yield running


class Service:
    def __init__(self, deployment, snapshot, provider):
        self.deployment = deployment
        self.send = deployment.send
        self.publish(snapshot)
        self.worker = deployment.worker("--risk-days", 180, *provider.flags, env={"HARM_TOKEN": TOKEN})
        self.url = url_of(self.worker)
        self.send(EVENTS)
        deployment.topic("predictions").wait(len(EVENTS))
        wait_for(lambda: request(f"{self.url}/readyz").status == 200, "the worker")

    def publish(self, snapshot):
        """Return its id."""
        path = self.deployment.folder / "published.harm"
        path.write_bytes(encode_snapshot(snapshot))
        return self.deployment.harm("publish", path).stdout.strip()


@pytest.fixture(scope="module")
def broker():
    """One that no other file's tests use, since a test here pauses it."""
    with embedded_broker() as running:
        yield running


@pytest.fixture(scope="module")
def service(broker, risk_snapshot, provider, tmp_path_factory):
    with Deployment(broker.address, tmp_path_factory.mktemp("page"), session_timeout=30) as deployment:
        yield Service(deployment, risk_snapshot, provider)


class Page:
    def __init__(self, browser, url):
        self.browser = browser
        self.url = url
        self.run = browser.execute_script

    def open(self, patient, token=TOKEN):
        self.go_to(patient)
        self.sign_in(token)
        self.shows("who", "Patient")

    def go_to(self, patient):
        self.browser.get(f"{self.url}/#patient={quote(patient, safe='')}")

    def sign_in(self, token=TOKEN):
        field = self.browser.find_element("id", "token")
        wait_for(field.is_displayed, "the token's field")
        field.click()
        self.browser.execute_cdp_cmd("Input.insertText", {"text": token})  # as a paste does
        field.send_keys(Keys.ENTER)

    def look_up(self, patient):
        field = self.browser.find_element("id", "patient")
        field.clear()
        field.send_keys(patient, Keys.ENTER)

    def text(self, element_id):
        return text_of(self.browser, element_id)

    def items(self, selector):
        return [item.text for item in self.browser.find_elements("css selector", f"{selector} li")]

    def shows(self, element_id, words, seconds=30):
        wait_for(lambda: words in self.text(element_id), f"{words!r} in #{element_id}", seconds)

    def shows_only(self, patient):
        self.shows("encounters", f"only-{patient}")
        assert self.text("who") == f"Patient {patient}"
        assert self.text("encounters").count("only-") == 1
        assert self.run("return new URLSearchParams(location.hash.slice(1)).get('patient')") == patient
        assert self.browser.find_element("id", "patient").get_property("value") == patient

    def is_in_sight(self, element_id):
        box = self.run("return document.getElementById(arguments[0]).getBoundingClientRect()", element_id)
        return box["height"] > 0 and box["top"] >= 0 and box["bottom"] <= self.run("return innerHeight") + 1

    def all_that_it_holds(self):
        """Hidden or not, without the page's own script."""
        return self.run("""
            const copy = document.documentElement.cloneNode(true);
            copy.querySelectorAll("script, style").forEach((node) => node.remove());
            const fields = [...document.querySelectorAll("input")].map((field) => field.value);
            const stored = [{ ...localStorage }, { ...sessionStorage }, document.cookie, history.state];
            const asked = performance.getEntriesByType("resource").map((entry) => entry.name);
            return JSON.stringify([copy.outerHTML, fields, location.href, stored, asked]);
        """)


@pytest.fixture
def page(service, browser):
    return Page(browser, service.url)


def test_the_address_names_the_patient_through_links_back_forward_and_reload(page):
    page.open("77")
    page.shows_only("77")
    page.go_to("34")
    page.shows_only("34")
    page.browser.back()
    page.shows_only("77")
    page.browser.forward()
    page.shows_only("34")
    for patient in ("61", ODD_ID):
        page.look_up(patient)
        page.shows_only(patient)
        page.browser.refresh()
        page.sign_in()
        page.shows_only(patient)
    assert_inert_and_fits_a_phone(page.browser)

    page.run("location.hash = ''")
    wait_for(lambda: "only-" not in page.all_that_it_holds(), "an empty page")


def test_a_slow_answer_for_an_earlier_patient_is_never_drawn(page):
    page.open("61")
    page.run("""
        const realFetch = fetch;
        window.fetch = async (url, options) => {
          if (!url.includes("/77/")) return realFetch(url, options);
          const reply = await realFetch(url, { headers: options.headers });  // too late to be aborted
          await new Promise((release) => { window.release = release; });
          return reply;
        };
    """)
    page.go_to("77")
    wait_for(lambda: page.run("return Boolean(window.release)"), "the held answer")
    assert "only-61" not in page.all_that_it_holds()
    page.go_to("34")
    page.shows_only("34")
    page.browser.execute_async_script("release(); setTimeout(arguments[0], 200)")
    assert page.text("who") == "Patient 34"


def test_an_id_that_nobody_has_is_said_to_be_so(page):
    page.open("77")
    page.look_up("nobody")
    page.shows("message", "No patient has this id. Either no event has named it, or the patient was erased.")
    assert "only-77" not in page.all_that_it_holds()
    page.go_to("77\u200b")
    page.shows("message", "It holds an invisible character, U+200B, at position 3.")
    page.go_to("..")
    page.shows("message", "A browser cannot ask for this id")


def test_merging_and_unmerging_the_open_id_are_told(page, service):
    page.open("2")
    service.send([merge("2", "1")])
    page.shows("changes", "2 was merged into 1.")
    assert page.text("who") == "Patient 1"
    assert page.text("encounters").count("only-") == 2
    page.browser.refresh()
    page.sign_in()
    page.shows("merged", "2 was merged into 1.")

    service.send([unmerge("2", "1")])
    page.shows("changes", "2 was unmerged from 1.")
    page.shows_only("2")
    assert page.text("merged") == ""


def test_a_chart_shows_the_latest_other_event_of_each_code(page):
    page.open("tested")
    page.shows("latest-of-each", "2024-03-04: <b>CRP</b> <0.5 (the latest of 2). The model does not use it")
    assert "2024-03-01 to 2024-05: the drug metformin" in page.text("latest-of-each")


def test_a_survivors_chart_says_whose_rows_it_gains_and_loses(page, service):
    page.open("3")
    service.send([merge("4", "3")])
    page.shows("changes", "4 was merged into 3.")
    assert page.is_in_sight("changes")
    page.browser.find_element("id", "dismiss").send_keys(Keys.ENTER)
    assert page.text("changes") == ""
    assert page.browser.switch_to.active_element.text == "Patient 3"
    assert "4 was merged into 3." in page.text("merged")

    service.send([unmerge("4", "3")])
    page.shows("changes", "4 was unmerged from 3. This chart no longer holds the other patient's rows.")
    page.shows_only("3")


def test_an_erasure_is_told_and_leaves_nothing_of_the_patient(page, service):
    page.open("erased-one")
    service.send([event("erase", "erased-one")])
    page.shows("message", "has been erased")
    assert "erased-" not in page.all_that_it_holds()

    page.look_up("erased-old")
    page.shows_only("erased-old")
    service.send([merge("erased-old", "erased-new")])
    page.shows("changes", "was merged")
    service.send([event("erase", "erased-new")])
    page.shows("message", "has been erased")
    assert "erased-" not in page.all_that_it_holds()


def test_each_fault_of_a_token_is_named(page, provider):
    page.go_to("77")
    page.shows("message", "Enter the token, and look up again.")
    faults = {
        "wrong": "the token is not known",
        provider.token(exp=int(time.time()) - 1): "the token has expired",
        f"{TOKEN}\u200b": "The token holds an invisible character, U+200B, at position 15.",
        provider.token(scope="harm.write"): "lacks the scope harm.read",
        f"“{TOKEN}”": "a character that is not ASCII, U+201C, at position 1.",
        "x" * 9000: "longer than 8,000 characters",
    }
    for token, words in faults.items():
        page.sign_in(token)
        page.shows("message", words)
    page.sign_in(f" {TOKEN} ")
    page.shows_only("77")
    assert page.text("message") == ""


def test_a_token_that_expires_takes_the_open_chart_with_it(page, provider):
    page.go_to("77")
    page.sign_in(provider.token(exp=int(time.time()) + 5))
    page.shows_only("77")
    page.shows("message", "the token has expired")
    assert "only-77" not in page.all_that_it_holds()


def test_signing_out_by_keyboard_leaves_neither_the_patient_nor_the_token(page):
    page.open("34")
    page.look_up("commas")
    page.shows("who", "commas")
    assert TOKEN not in page.all_that_it_holds()
    ActionChains(page.browser).send_keys(Keys.TAB, Keys.TAB, Keys.TAB, Keys.ENTER).perform()
    page.shows("message", "You have signed out.")
    time.sleep(1.5)  # in which another poll would have come
    assert not [word for word in ("commas", "Fracture") if word in page.all_that_it_holds()]
    assert page.browser.switch_to.active_element.get_attribute("id") == "patient"
    page.browser.back()
    page.shows("message", "Enter the token")
    assert "only-34" not in page.all_that_it_holds()


def test_the_age_is_todays_and_a_death_is_plain_until_it_is_taken_back(page, service):
    page.open("child")
    assert page.items("#about") == [f"age {2 + date.today().year - 2005} today"]

    page.go_to("dead")
    page.shows("died", "This patient died on 2020-06-15")
    assert page.items("#about") == ["age 80 at death"]
    died, body = (page.browser.find_element("css selector", one) for one in ("#died", "body"))
    assert died.value_of_css_property("color") == body.value_of_css_property("color")
    assert int(died.value_of_css_property("font-weight")) >= 600
    assert "risk" not in page.text("chart").lower()

    service.send([event("alive", "dead")])
    page.shows("changes", "The death was taken back")
    assert page.text("died") == ""
    assert "score" in page.text("next_encounter")


def test_each_condition_is_an_item_of_its_own(page):
    page.open("commas")
    assert page.items("#encounters ul") == [f"{name}, unmatched" for name in NAMES_WITH_COMMAS]
    assert page.items("#standing") == [f"Old {name}, unmatched" for name in NAMES_WITH_COMMAS]


@contextmanager
def hung(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


@contextmanager
def offline(page):
    set_offline(page.browser, True)
    yield
    set_offline(page.browser, False)


@contextmanager
def answered_with(page, status, words):
    page.run(
        """
        const [status, words] = arguments;
        window.realFetch = fetch;
        window.fetch = async () => new Response(words, { status });
        """,
        status,
        words,
    )
    yield
    page.run("window.fetch = realFetch")


def test_an_outage_marks_the_chart_stale_at_once_and_the_reader_keeps_their_place(page, service):
    set_width(page.browser, 375, 700)
    page.open("long")
    read = page.browser.find_elements("css selector", "#encounters > li")[20]
    page.run("arguments[0].scrollIntoView({block: 'center'})", read)

    def place():
        return page.run("return arguments[0].getBoundingClientRect().top", read)

    before = pytest.approx(place(), abs=1)
    outages = [
        (hung(service.worker), "The worker does not answer."),
        (offline(page), "The worker does not answer."),
        (answered_with(page, 503, "The patient's worker is not ready."), "is not ready"),
        (answered_with(page, 404, "A proxy has no route."), "no route"),  # which is no erasure
    ]
    for outage, cause in outages:
        with outage:
            page.shows("stale", cause, seconds=4)  # two, and as many for a busy machine
            assert page.text("stale").startswith("This chart is stale")
            assert page.is_in_sight("stale")
            page.shows("status", "no answer")
            assert place() == before
        wait_for(lambda: page.text("stale") == "", "the chart to be live")
        page.shows("status", "answering")
        assert place() == before

    service.send([visit("long", "a-new-one", "2025-01-01")])
    page.shows("encounters", "a-new-one")
    assert place() == before


def test_a_snapshot_that_changes_the_risks_says_why(page, service, risk_snapshot):
    shorter = replace(risk_snapshot, risk=replace(risk_snapshot.risk, longest_days=90))
    without = replace(risk_snapshot, risk=None)
    page.open("child")
    assert "180 days" in page.text("risk-heading")

    published = service.publish(shorter)
    why = f"Snapshot {published} gives risks for at most 90 days, and not 180"
    page.shows("changes", why)
    assert why in page.text("risk-notice")
    assert "90 days" in page.text("risk-heading")

    published = service.publish(without)
    why = f"Snapshot {published} has no risk model"
    page.shows("changes", why)
    assert why in page.text("risk-notice")
    assert not page.browser.find_elements("css selector", "#risks svg")

    published = service.publish(risk_snapshot)
    page.shows("changes", f"snapshot {published}. It gives risks for 180 days.")
    assert page.text("risk-notice") == ""


def test_a_chart_is_marked_while_the_worker_is_cut_off_from_kafka(page, broker):
    page.open("77")
    with hung(broker.process):
        page.shows("stale", "This chart may be stale, because the worker is waiting for Kafka")
        page.shows_only("77")
    wait_for(lambda: page.text("stale") == "", "the chart to be live")
