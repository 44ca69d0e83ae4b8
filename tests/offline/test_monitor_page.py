"""The monitor's page of plots."""

import json
import re
from datetime import date

import numpy as np
import pytest
from selenium.webdriver import Keys
from selenium.webdriver.common.by import By

from harm_offline.monitor.page import monitor_page, period_edges
from harm_offline.monitor.results import Alarm, DailySeries, Findings
from tests.support.browser import HOSTILE, assert_inert_and_fits_a_phone, text_of

FIRST = date(2024, 1, 1).toordinal()
DAYS = 70


def steady(subject, label, daily, days=DAYS):
    return DailySeries(subject, label, np.full(days, float(daily)), np.full(days, float(daily)))


def with_only(label, reports):
    """A condition that should come once a day, and came so many times on the first alone."""
    series = steady("condition", label, 1)
    series.observed[:] = 0
    series.observed[0] = reports
    return series


def findings_of(series, alarms=()):
    return Findings("abc123", FIRST, FIRST + DAYS - 1, 14, series, list(alarms), [])


def contents_of(html):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', html)[1])


def test_a_small_count_is_nowhere_in_the_page_and_a_rare_condition_is_named_only_for_an_alarm():
    vanished = with_only("vanished", 3)
    alarm = Alarm("drop", vanished, FIRST, FIRST + 20, None, 3, 70, "Check it.")
    html = monitor_page(findings_of([steady("all", "All reports", 20), vanished, with_only("rare", 4)], [alarm]))
    contents = contents_of(html)
    _, alarmed = contents["sections"]
    (panel,) = alarmed["plotted"]
    assert panel["total"]["observed"] is None
    assert [period["observed"] for period in panel["periods"]] == [None, 0, 0, 0, 0]
    assert "vanished: under 5 came where 70 were expected" in contents["alarms"][0]["sentence"]
    assert "rare" not in json.dumps(contents)


@pytest.mark.parametrize(
    ("daily", "days", "edges"),
    [
        (20, 1, [0, 1]),
        (20, 3, [0, 1, 2, 3]),
        (20, 23, [0, 7, 14, 23]),
        (20, 26, [0, 7, 14, 21, 26]),
        (0.6, 112, [0, 28, 56, 84, 112]),
        (0, 42, [0, 14, 28, 42]),
    ],
)
def test_periods_cover_every_day_and_are_longer_for_what_is_rare(daily, days, edges):
    assert period_edges(steady("all", "All reports", daily, days)) == edges


def test_the_page_gives_the_alarm_first_marks_its_day_and_opens_its_figures_by_keyboard(browser, tmp_path):
    surging = steady("condition", HOSTILE[0], 3)
    surging.observed[35:] = 9
    common = [steady("condition", f"condition {number}", 2) for number in range(8)]
    series = [steady("all", "All reports", 20), steady("outcome", "Heart disease", 0), surging, *common]
    alarm = Alarm("surge", surging, FIRST + 35, FIRST + 40, None, 315, 105, f"Check {HOSTILE[0]}.")
    (tmp_path / "monitor.html").write_text(monitor_page(findings_of(series, [alarm])), encoding="utf-8")
    browser.get((tmp_path / "monitor.html").as_uri())

    assert text_of(browser, "verdict").startswith("1 alarm")
    assert f"surge since 2024-02-05. {HOSTILE[0]}: 315 came" in text_of(browser, "alarms")
    titles = [heading.text for heading in browser.find_elements(By.CSS_SELECTOR, "#sections h2")]
    assert titles == ["In all", "Conditions with an alarm", "Named outcomes", "Common conditions"]
    (mark,) = browser.find_elements(By.CSS_SELECTOR, ".onset")
    panel = mark.find_element(By.XPATH, "ancestor::*[@class='series']")
    dots = [float(dot.get_dom_attribute("cx")) for dot in panel.find_elements(By.CSS_SELECTOR, "circle")]
    assert dots[4] < float(mark.get_dom_attribute("x1")) < dots[5]
    assert "Observed 420, expected 210, ratio 2.00" in panel.text
    panel.find_element(By.TAG_NAME, "summary").send_keys(Keys.ENTER)
    assert "2024-02-05 7 63 21.0 3.00" in panel.text
    assert "The other 2" in text_of(browser, "sections")
    assert "NaN" not in browser.execute_script("return document.querySelector('main').innerHTML")
    assert_inert_and_fits_a_phone(browser)
