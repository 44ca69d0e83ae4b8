"""Headless Chromium, which can reach nothing but loopback."""

import shutil

from selenium import webdriver

from tests.support.product import unavailable

HOSTILE = ("<script>document.title='ran'</script><img src=x onerror=alert(1)>", "=1+1")


def chromium(profile):
    if not (driver := shutil.which("chromedriver")):
        unavailable("this needs Chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    flags = ["headless", "no-sandbox", "disable-gpu", "disable-background-networking", "no-proxy-server"]
    for flag in (*flags, "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", f"user-data-dir={profile}"):
        options.add_argument(f"--{flag}")
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


def set_width(browser, width, height=900):
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


def set_offline(browser, is_offline):
    conditions = {"offline": is_offline, "latency": 0, "downloadThroughput": -1, "uploadThroughput": -1}
    browser.execute_cdp_cmd("Network.enable", {})
    browser.execute_cdp_cmd("Network.emulateNetworkConditions", conditions)


def text_of(browser, element_id):
    return browser.execute_script("return document.getElementById(arguments[0]).innerText", element_id)


def assert_inert_and_fits_a_phone(browser):
    assert browser.execute_script("return [document.scripts.length, document.images.length]") == [2, 0]
    assert browser.title.startswith("harm-stream")
    assert not [line for line in browser.get_log("browser") if line["source"] != "network"]
    set_width(browser, 375)
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 375
    set_width(browser, 1200)
