import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

import ilacsim
from tests.support import MARKUP, case


@contextmanager
def opened(path):
    """The page in Chromium, which must show no error and ask for nothing else."""
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        pytest.skip("there is no Chromium")
    with sync_playwright() as playwright:
        page, problems, requests = playwright.chromium.launch(executable_path=chromium).new_page(), [], []
        page.on("console", lambda message: problems.append(message.text) if message.type == "error" else None)
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        yield page
    assert (problems, [url for url in requests if not url.startswith("data:")]) == (
        [],
        [path.as_uri()],
    )


def test_the_player_in_a_browser(replay_run):
    with opened(replay_run.folder / "report.html") as page:
        page.click("#play")
        expect(page.locator("#clock")).not_to_have_text("00:00", timeout=30_000)
        page.click("#play")
        expect(page.locator("#play")).to_have_text("Play")
        page.locator("#slider").fill("150")
        assert page.inner_text("#clock") == "02:30"
        assert page.inner_text("#status").startswith("Of 11 users, 11 have their rate")
        page.click("#events button:has-text('bs1: station down')")
        assert page.inner_text("#clock") == "03:20"
        assert "Stations up: 2 of 3" in page.inner_text("#status")
        assert MARKUP in page.inner_text("#events")
        assert (page.inner_text("h1"), page.evaluate("window.hit")) == (MARKUP, None)
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 5


def test_the_report_says_that_the_paper_is_too_hopeful(tmp_path):
    ilacsim.simulate(case(fleet__position_error_m=1), out=tmp_path)
    assert "prediction is too hopeful" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_valley_in_a_browser(tmp_path):
    run = ilacsim.simulate(case("valley", duration_s=200, events=[]), out=tmp_path)
    with opened(tmp_path / "report.html") as page:
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 9
        assert page.inner_text("h3:has-text('Links of the users')")
        corner = "document.getElementById('replay-map').getContext('2d').getImageData(200, 30, 1, 1).data[3]"
        assert page.evaluate(corner) == 255  # The hillshade; flat ground leaves the canvas clear.
    assert run.rates["blocked"].any()
