"""Chromium, driven through pages that are local files."""

import os
import shutil
from contextlib import contextmanager

import pytest
from selenium import webdriver
from selenium.webdriver.support.ui import WebDriverWait

WIDE = 1300  # pixels
NARROW = 375  # pixels, as on a small telephone
PAPER = 718  # pixels between margins of 1 cm on A4

_FLAGS = """
headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync
disable-dev-shm-usage hide-scrollbars
"""
#: Bokeh draws inside shadow roots, which a plain query does not enter.
_FIND = """
const within = root => [...root.querySelectorAll(arguments[0]),
  ...[...root.querySelectorAll("*")].flatMap(each => each.shadowRoot ? within(each.shadowRoot) : [])]
return within(arguments[1] ?? document)
"""
#: This lists what reaches past the window's edge, or is wider than its box. A box that matches the argument may scroll.
_CUT_OFF = """
const scrolls = each => arguments[0] && each.closest(arguments[0])
const outside = each => each.getBoundingClientRect().right > document.documentElement.clientWidth + 1
const clipped = each => each.scrollWidth > each.clientWidth + 1 && getComputedStyle(each).overflowX !== "visible"
const shown = each => each.checkVisibility() && each.clientHeight > 1 && !each.closest("svg, select, input")
return [...document.body.querySelectorAll("*")]
  .filter(each => shown(each) && !scrolls(each) && (outside(each) || clipped(each)))
  .map(each => each.outerHTML.slice(0, 80))
"""


class Browser:
    def __init__(self, driver):
        self.driver = driver
        self.run = driver.execute_script

    def open(self, path, width=WIDE):
        self.set_view(width)
        self.driver.get(path.as_uri())
        self.wait_for_page()

    def wait_for_page(self):
        self.until(lambda: self.run("return document.body.dataset.ready"))

    def set_view(self, width, media=""):
        metrics = {"width": width, "height": 1500, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        self.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": media})

    def until(self, condition):
        return WebDriverWait(self.driver, 30, 0.05).until(lambda _: condition())

    def find(self, selector, within=None):
        return self.run(_FIND, selector, within)

    def texts(self, selector, within=None):
        return self.run("return arguments[0].map(each => each.textContent.trim())", self.find(selector, within))

    def cut_off(self, may_scroll=""):
        return self.run(_CUT_OFF, may_scroll)

    def errors(self):
        return self.driver.get_log("browser")


@contextmanager
def chromium():
    """Without Chromium the test is skipped, or fails if PIGNN_REQUIRE_BROWSER is set, as `.ci/run` does."""
    required = os.environ.get("PIGNN_REQUIRE_BROWSER")
    program = shutil.which("chromium") or shutil.which("google-chrome")
    driver = shutil.which("chromedriver")
    if not (program and driver):
        (pytest.fail if required else pytest.skip)("Chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in _FLAGS.split():
        options.add_argument(f"--{flag}")
    if required or (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument("--no-sandbox")  # The sandbox does not start as root, nor on many CI machines.
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SE_OFFLINE", "true")  # Selenium is given both programs, and must never download one.
        patch.setenv("SE_AVOID_STATS", "true")
        with webdriver.Chrome(options=options, service=webdriver.ChromeService(driver)) as opened:
            yield Browser(opened)
