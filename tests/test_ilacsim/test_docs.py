"""The manual's examples run as they stand. A `console` block is not run: it needs a cluster, or minutes.

Each picture of a page must be drawn by its examples. With ILACSIM_KEEP_PICTURES, as in `make docs`, it is then kept.
"""

import json
import os
import re
import runpy
import shlex
import shutil

import pytest
from typer.testing import CliRunner

import ilacsim
from docs import generate
from ilacsim.cli import app
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK_PAGES = {page.name for page in PAGES} - {"emergency.md", "research.md", "stress.md"}


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)(?: file=(\S+))?\n(.*?)^```", page.read_text(encoding="utf-8"))


def check_the_quote(name, sentences):
    """The README quotes the start of this scenario's answer. Another machine's search may differ in a number."""
    readme = PAGES[0].read_text(encoding="utf-8")
    (quoted,) = re.findall(rf"`ilacsim run {name}` answers:\n\n((?:> .*\n)+)", readme)
    quoted, answer = (" ".join(re.findall(r"[A-Za-z]+", text)) for text in (quoted, " ".join(sentences)))
    assert answer.startswith(quoted)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name in QUICK_PAGES else pytest.mark.long)
        for page in PAGES
        if any(kind in ("sh", "python") for kind, _, _ in blocks(page))
    ],
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for kind, name, text in blocks(page):
        if name:
            (tmp_path / name).write_text(text, encoding="utf-8")
        elif kind == "python":
            exec(text, {})
        elif kind == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                result = CliRunner().invoke(app, shlex.split(line, comments=True)[1:], catch_exceptions=False)
                assert result.exit_code == 0, result.output
    if (script := page.with_name(f"{page.stem}_picture.py")).exists():
        runpy.run_path(str(script), run_name="__main__")
    for name in re.findall(r"!\[[^]]*\]\(([^)]+)\)", page.read_text(encoding="utf-8")):
        (drawn,) = tmp_path.rglob(name.removeprefix("gallery/"))
        if os.environ.get("ILACSIM_KEEP_PICTURES"):
            shutil.copyfile(drawn, page.parent / name)
    if (demo := tmp_path / "runs" / "valley").exists():
        check_the_quote("valley", json.loads((demo / "summary.json").read_bytes())["answer"])
        assert sum(path.stat().st_size for path in demo.iterdir()) < 40e6


@pytest.mark.long
def test_the_readme_quotes_the_answer_for_the_paper():
    check_the_quote("paper", ilacsim.validate(ilacsim.simulate("paper")).answer.sentences)


def test_each_example_of_the_gallery_is_short_and_public_and_has_a_picture():
    page = ROOT / "docs" / "gallery.md"
    for _, _, text in blocks(page):
        assert len(text.splitlines()) < 40 and "savefig" in text
        assert set(re.findall(r"ilacsim\.(\w+)", text)) <= set(ilacsim.__all__) and not re.search(
            r"\._|from ilacsim", text
        )
    assert len(blocks(page)) == page.read_text(encoding="utf-8").count("![")


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.parametrize("name", generate.PAGES)
def test_the_references_are_current(name):
    assert (ROOT / "docs" / name).read_text(encoding="utf-8") == generate.PAGES[name](), "run `python -m docs.generate`"


def test_the_architecture_names_every_package_and_only_files_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"(?m)^\| `(\w+)` \|(.*)\| `([\w./]+)` \|$", page)
    assert [folder for folder, _, _ in rows] == ["scenarios", "planner", "sim", "analysis"]
    for folder, parts, start in rows:
        assert {path.parent.name for path in (ROOT / folder).glob("*/__init__.py")} <= set(
            re.findall(r"`(\w+)`", parts)
        )
        assert (ROOT / folder / start).is_file()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_names_only_source_files_that_exist(page):
    named = re.findall(r"`((?:scenarios|planner|sim|analysis|tests)/[\w/.]*)`", page.read_text(encoding="utf-8"))
    assert [path for path in named if not (ROOT / path).exists()] == []


def test_the_prose_of_the_manual_stays_short():
    words = {page.name: len(page.read_text("utf-8").split()) for page in PAGES if page.name not in generate.PAGES}
    assert sum(words.values()) < 22_000, words
