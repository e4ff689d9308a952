"""Debian's Chromium, headless, driven by Playwright."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.cluster import PATIENCE_S
from tests.support.needs import need_programs

DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 360, "height": 740}
_LOOPBACK_ONLY = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
# Each context is a window, whose unseen toolbar costs more than the page under test.
_TOOLBAR = "WebUIOmniboxPopup,WebUIOmniboxAimPopup,InitialWebUI,WebUIReloadButton,PreloadTopChromeWebUI"
# The flag replaces Playwright's own, so what matters of that is repeated.
_UNSTEADY = "PaintHolding,HttpsUpgrades,DestroyProfileOnBrowserClose,AvoidUnnecessaryBeforeUnloadCheckSync"
_IDLE_WORK = "MediaRouter,OptimizationHints,NetworkTimeServiceQuerying,SpareRendererForSitePerProcess"
_LEAN = [
    "--disable-gpu",
    "--disable-software-rasterizer",
    f"--disable-features={_TOOLBAR},{_UNSTEADY},{_IDLE_WORK}",
]


@contextmanager
def chromium():
    """Playwright keeps an event loop running in this thread meanwhile, so no other test may run inside."""
    need_programs("chromium")
    expect.set_options(timeout=PATIENCE_S * 1000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=_LOOPBACK_ONLY + _LEAN
        )
        yield browser
        browser.close()


@contextmanager
def strict_page(browser, **options):
    """A page that must throw nothing, break no policy, and ask nothing of any host but its own."""
    context = browser.new_context(**{"viewport": DESKTOP, **options})
    context.set_default_timeout(PATIENCE_S * 1000)
    page, faults, urls = context.new_page(), [], []
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda line: "Failed to load resource" in line.text or faults.append(line.text))
    page.on("request", lambda request: urls.append(request.url))
    try:
        yield page
    finally:
        context.close()
    assert not faults, faults
    assert len({url.split("/")[2] for url in urls}) <= 1
