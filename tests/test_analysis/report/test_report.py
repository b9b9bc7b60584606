# ruff: noqa: E501
import base64
import html
import shutil
from contextlib import contextmanager
from xml.etree import ElementTree

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import ilacsim
from ilacsim._terminal import show_campaign
from ilacsim.analysis.report.charts import served_by_uavs_chart
from ilacsim.analysis.report.pages import page_text
from ilacsim.analysis.report.style import picture_of
from ilacsim.analysis.reproduce.geometry import cone_and_ellipse, conflict, spheres
from ilacsim.analysis.reproduce.studies import reproduce
from tests.support import MARKUP, ONE_UAV, WIDE, case


@contextmanager
def opened(path, width=1300):
    """The page in Chromium, which must show no error and ask for nothing else."""
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        pytest.skip("there is no Chromium")
    with sync_playwright() as playwright:
        page, problems, requests = playwright.chromium.launch(executable_path=chromium).new_page(), [], []
        page.set_viewport_size({"width": width, "height": 800})
        page.on("console", lambda message: problems.append(message.text) if message.type == "error" else None)
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        yield page
    assert (problems, [url for url in requests if not url.startswith("data:")]) == (
        [],
        [path.as_uri()],
    )


STICKING_OUT = """() => {
  document.querySelectorAll("details").forEach((part) => (part.open = true));
  const isCut = (part) => part.getBoundingClientRect().right > innerWidth + 0.5 || (part.clientWidth && part.scrollWidth > part.clientWidth + 1);
  return [...document.querySelectorAll("main *")].filter(isCut).map((part) => part.outerHTML.slice(0, 80));
}"""
# For each picture, drawn inline: the texts that leave it or overlap, and the size of its smallest letters in pixels.
TEXTS_IN_PICTURES = """() => [...document.images].map((image) => {
  const holder = document.body.appendChild(document.createElement("div"));
  holder.innerHTML = new TextDecoder().decode(Uint8Array.from(atob(image.currentSrc.split(",")[1]), (letter) => letter.charCodeAt(0)));
  const frame = holder.querySelector("svg").getBoundingClientRect();
  const texts = [...holder.querySelectorAll("text")].filter((text) => text.textContent.trim());
  const boxes = texts.map((text) => text.getBoundingClientRect());
  const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 3 && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 4;
  const isFlawed = (box, number) => box.left < frame.left - 2 || box.right > frame.right + 2 || box.top < frame.top - 2
    || box.bottom > frame.bottom + 2 || boxes.slice(0, number).some((other) => meet(box, other));
  const flawed = texts.filter((_, number) => isFlawed(boxes[number], number)).map((text) => text.textContent);
  const sizes = [...holder.querySelectorAll("text")].filter((text) => !text.children.length).map((text) => parseFloat(getComputedStyle(text).fontSize));
  const smallest = Math.min(...sizes) * image.clientWidth / holder.querySelector("svg").viewBox.baseVal.width;
  holder.remove();
  return [image.alt, flawed, smallest];
})"""


def check_that_nothing_is_cut(path, width):
    with opened(path, width) as page:
        assert page.evaluate(STICKING_OUT) == []
        pictures = page.evaluate(TEXTS_IN_PICTURES)
    assert [(name, flawed) for name, flawed, _ in pictures if flawed] == []
    assert min(pixels for *_, pixels in pictures) > 9


@pytest.mark.parametrize("width", [390, 1300])
def test_nothing_is_cut_off_or_overlaps(replay_run, width):
    check_that_nothing_is_cut(replay_run.folder / "report.html", width)


LONG = "Mehrzweckhalle_der_Verbandsgemeinde_an_der_oberen_Ahr_Notunterkunft_{}"


def _crowded():
    """Long names without a space to break at, and more UAVs than there is room to name."""
    places_m = np.random.default_rng(2).uniform(50, 550, (70, 2)).tolist()
    needs = {"rate_bps": 3.12e6, "horizontal_rmse_m": 3}
    return case(
        name=LONG.format(""),
        duration_s=80,
        origin={"lat_deg": -33.9, "lon_deg": 151.2},
        backhaul__range_m=300,
        users=[{"id": LONG.format(n), "x_m": x, "y_m": y, **needs} for n, (x, y) in enumerate(places_m)],
        stations=[{"id": LONG.format(f"m{n}"), "x_m": x, "y_m": y} for n, (x, y, _) in enumerate(WIDE.tolist())],
        planner__fixed_uavs=[
            {"id": LONG.format(f"d{n}"), "x_m": 100 + 90 * (n % 5), "y_m": 100 + 90 * (n // 5), "z_m": 100}
            for n in range(20)
        ],
        events=[{"at_s": 70, "type": "station_down", "id": LONG.format("m0")}],
    )


SWEEP = {"radio.multipath": ["none", "EPA", "EVA", "ETU"], "name": [LONG.format(1), LONG.format(2)]}
WORLD = {"name": LONG.format(""), "wind.speed_mps": 3}
PAGES = {
    "plan": lambda out: ilacsim.plan(_crowded(), out=out),
    "run": lambda out: ilacsim.simulate(_crowded(), out=out),
    "campaign": lambda out: ilacsim.campaign(case(duration_s=60), 2, out=out, workers=1),
    "sweeps": lambda out: ilacsim.campaign(case(duration_s=60), 2, sweeps=SWEEP, out=out, workers=1),
    "stress": lambda out: ilacsim.stress(case(duration_s=60), worlds=[WORLD], out=out, runs=2, workers=1),
    "reproduce": lambda out: reproduce([], out, draws=2),
}
QUICK = ("plan", "campaign")


@pytest.mark.parametrize("kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind not in QUICK)) for kind in PAGES])
@pytest.mark.long
def test_nor_on_any_other_kind_of_page(tmp_path, kind):
    PAGES[kind](tmp_path)
    (page,) = tmp_path.glob("*.html")
    for width in (390, 1300):
        check_that_nothing_is_cut(page, width)


def test_nor_the_counts_over_many_bars_that_are_nearly_level(tmp_path):
    plan = ilacsim.plan(case())
    curve = (0, *range(985, 1001))
    plan = plan.model_copy(update={"served_by_uavs": curve, "users": plan.users[:1] * 1000})
    page = tmp_path / "chart.html"
    picture = picture_of(lambda: served_by_uavs_chart(plan))
    page.write_text(page_text("served_by_uavs.html", figures={"served_by_uavs": picture}))
    check_that_nothing_is_cut(page, 390)
    assert [text.get_text() for text in served_by_uavs_chart(plan).axes[0].texts][-1] == "1000"
    wide, narrow = map(_words_in, picture)
    assert set(map(str, curve)) <= set(wide) and narrow.count("1000") == 2  # The other is a tick.


def _words_in(uri):
    return " ".join(ElementTree.fromstring(base64.b64decode(uri.split(",")[1])).itertext()).split()


@pytest.mark.parametrize("study", [spheres, cone_and_ellipse, conflict])
def test_a_phone_shows_every_word_that_a_desk_does(study):
    wide, narrow = (set(filter(str.isalpha, _words_in(uri))) for uri in picture_of(lambda: study().figure))
    assert "east" in wide and narrow == wide


def test_the_answer_comes_first_and_the_specialists_words_after_the_map(replay_run):
    validation = ilacsim.validate(replay_run)
    page = html.unescape((replay_run.folder / "report.html").read_text(encoding="utf-8"))
    top, rest = page.partition("<main>")[2].split("<picture>", 1)
    assert top.index(validation.answer.sentences[0]) < top.index(validation.headlines[0].detail)
    plan, service, theory = validation.headlines
    for words in ("fidelity", validation.summary["world"], theory.background, plan.background, service.background):
        assert words in rest and words not in top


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
        assert "Masts up: 2 of 3" in page.inner_text("#status")
        assert MARKUP in page.inner_text("#events")
        page.add_style_tag(content="#events { height: 60px }")
        page.locator("#slider").fill(str(int(replay_run.scenario.duration_s)))
        listed, latest = (page.locator(part).bounding_box() for part in ("#events", "#events .now"))
        assert listed["y"] <= latest["y"] < listed["y"] + listed["height"]
        assert (page.inner_text("h1"), page.evaluate("window.hit")) == (MARKUP, None)
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 6


@pytest.mark.usefixtures("without_pictures")
def test_the_report_says_that_the_paper_is_too_hopeful(tmp_path):
    ilacsim.simulate(case(fleet__position_error_m=1), out=tmp_path)
    assert "prediction is too hopeful" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_valley_in_a_browser(tmp_path):
    run = ilacsim.simulate(case("valley", duration_s=200, events=[]), out=tmp_path)
    with opened(tmp_path / "report.html") as page:
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 12
        assert page.inner_text("h3:has-text('Links of the users')")
        corner = "document.getElementById('replay-map').getContext('2d').getImageData(200, 30, 1, 1).data[3]"
        assert page.evaluate(corner) == 255  # The hillshade; flat ground leaves the canvas clear.
    assert run.rates["blocked"].any()
    for width in (390, 1300):
        check_that_nothing_is_cut(tmp_path / "report.html", width)


@pytest.mark.usefixtures("without_pictures")
def test_throughput_says_when_carriers_are_free(triangle_run, tmp_path):
    caveat = "a carrier of their own"
    assert caveat in (triangle_run.folder / "report.html").read_text(encoding="utf-8")
    ilacsim.simulate(case(duration_s=60, radio__shared=True), out=tmp_path / "run")
    assert caveat not in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_what_means_nothing_is_left_out_but_stored(tmp_path, capsys):
    short = {"duration_s": 40, "planner__fixed_uavs": ONE_UAV, "fleet__base_m": [260, 170]}
    sweeps = {"positioning.assumed_height_error_m": [False, 0.01]}
    campaign = ilacsim.campaign(case(**short), 1, sweeps=sweeps, out=tmp_path / "heights", workers=1)
    show_campaign(campaign)
    measured, assumed = capsys.readouterr().out.splitlines()[2:4]
    assert "–" in assumed and "–" not in measured
    assert campaign.statistics.query("statistic == 'vertical_rmse_m'")["value"].notna().all()

    no_masts = case(stations=[], users=[{"id": "u1", "x_m": 250, "y_m": 150, "rate_bps": 1e5}], **short)
    ilacsim.campaign(no_masts, 1, out=tmp_path / "rates", workers=1)
    ilacsim.simulate(no_masts, out=tmp_path / "run")
    for folder in ("rates", "run"):
        page = (tmp_path / folder / "report.html").read_text(encoding="utf-8")
        assert [words for words in ("Failed fixes<", "Position errors", "Error distributions") if words in page] == []
