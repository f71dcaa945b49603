"""A headless Chromium that can reach nothing but loopback."""

import os
import shutil
from contextlib import contextmanager

NEEDS = "a browser needs the packages chromium and chromium-driver"
PATIENCE = 300  # seconds, which only a failure takes
FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1600,1100",
)


def is_possible():
    return bool(shutil.which("chromium") and shutil.which("chromedriver"))


@contextmanager
def chromium(profile):
    os.environ.update(SE_OFFLINE="true", SE_AVOID_STATS="true")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in (*FLAGS, f"--user-data-dir={profile}", *([] if os.geteuid() else ["--no-sandbox"])):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def wait_for(page, script, *arguments, that=bool):
    """What the script returns, once that is not empty and meets the condition."""
    from selenium.webdriver.support.wait import WebDriverWait

    def answer(_):
        found = page.execute_script(script, *arguments)
        return found and that(found) and found

    return WebDriverWait(page, PATIENCE, poll_frequency=0.3).until(answer, script)
