"""The manual's examples run as they stand. A `console` block is not run: it needs a cluster, or minutes."""

import re
import shlex

import pytest
from typer.testing import CliRunner

from analysis.campaign.statistics import BY_NAME
from ilacsim.cli import app
from scenarios.reference import reference_markdown
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)(?: file=(\S+))?\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(kind in ("sh", "python") for kind, _, _ in blocks(page))],
    ids=lambda page: page.name,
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_references_are_current():
    assert (ROOT / "docs" / "scenario.md").read_text(encoding="utf-8") == reference_markdown(), "run `make docs`"
    outputs = (ROOT / "docs" / "outputs.md").read_text(encoding="utf-8")
    assert [name for name in BY_NAME if f"`{name}`" not in outputs and not re.search(r"_p\d", name)] == []


def test_the_architecture_names_every_room():
    listed = dict(
        re.findall(r"(?m)^\| `([\w/]+)` \|.*\| `([\w.]+)` \|$", (ROOT / "docs" / "architecture.md").read_text("utf-8"))
    )
    rooms = {
        path.parent for name in ("scenarios", "planner", "sim", "analysis") for path in (ROOT / name).glob("*/*.py")
    }
    assert rooms <= {ROOT / room for room in listed}
    assert all((ROOT / room / start).is_file() for room, start in listed.items())
