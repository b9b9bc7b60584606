import shutil

import pytest

import ilacsim
from tests.support import MARKUP, case


def test_the_player_in_a_browser(replay_run):
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        pytest.skip("there is no Chromium")
    from playwright.sync_api import expect, sync_playwright

    with sync_playwright() as playwright:
        page, problems, requests = playwright.chromium.launch(executable_path=chromium).new_page(), [], []
        page.on("console", lambda message: problems.append(message.text) if message.type == "error" else None)
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((replay_run.folder / "report.html").as_uri())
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
    assert (problems, [url for url in requests if not url.startswith("data:")]) == (
        [],
        [(replay_run.folder / "report.html").as_uri()],
    )


def test_the_report_says_that_the_paper_is_too_hopeful(tmp_path):
    ilacsim.simulate(case(fleet__position_error_m=1), out=tmp_path)
    assert "prediction is too hopeful" in (tmp_path / "report.html").read_text(encoding="utf-8")
