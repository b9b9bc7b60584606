"""The output reference describes all that results really hold, and names nothing that they do not."""

import json
import re

import pytest

import ilacsim
from docs import generate
from ilacsim.analysis.campaign.statistics import BY_NAME
from ilacsim.analysis.stress.results import Row
from ilacsim.sim.records.tables import stored_columns
from tests.support import ROOT

STORED = ROOT / "tests" / "format_2"
NAMED_BY_DATA = re.compile(r"hooks|versions|rows|technical|lost|checks|requirements|details|.*percentile.*")
"""The keys directly under these are ids, names or numbers, which differ from run to run."""


@pytest.fixture(scope="module")
def described():
    """By the title of each section: its names, with their meanings."""
    found = {}
    for title, body in generate.stored_sections().items():
        entries = generate.entries_of(body.strip().rpartition("\n\n")[2])
        found[title] = {name: meaning for head, meaning in entries for name in head.partition(" : ")[0].split(", ")}
    found["run/summary.json: users"] = found["run/summary.json: pooled"] | found["run/summary.json: users"]
    found["run/summary.json"]["anchors"] += found["run/summary.json: users"]["checks"]
    return found


def records_in(value):
    return [each for each in (value if isinstance(value, list) else [value]) if isinstance(each, dict)]


def keys_under(key, value):
    for record in records_in(value):
        for name, inner in record.items():
            if not NAMED_BY_DATA.fullmatch(key):
                yield name
            yield from keys_under(name, inner)


def undescribed(record, title, described):
    """A key has an entry. What lies under it has a section of its own, or is named in that entry."""
    for key, value in record.items():
        section = f"{title}{'.' if ':' in title else ': '}{key}"
        if key not in described[title]:
            yield section
        elif section in described:
            yield from (name for inner in records_in(value) for name in undescribed(inner, section, described))
        else:
            text = described[title][key]
            yield from (f"{section}.{name}" for name in keys_under(key, value) if f"`{name}`" not in text)


def test_every_file_column_and_key_of_a_run_is_described(tmp_path, described, without_pictures, without_forecasts):
    """This run has terrain, tracks, shared cells, backhaul, a clock, another world and a given plan."""
    scenario = ilacsim.load_scenario(STORED / "run" / "scenario.toml", {"start": "2021-07-14T18:00:00"})
    folder = ilacsim.simulate(scenario, ilacsim.load_plan(STORED / "run"), out=tmp_path / "run").folder
    assert {path.name for path in folder.iterdir()} == set(described["run/"]) - {"buildings.tif"}
    for path in [*folder.glob("*.csv"), *folder.glob("*.parquet")]:
        assert set(stored_columns(path)) == set(described[f"run/{path.name}"]), path.name
    summary = json.loads((folder / "summary.json").read_bytes())
    assert set(undescribed(summary, "run/summary.json", described)) == set()
    assert set(summary) == set(described["run/summary.json"])
    assert set(json.loads((folder / "run.json").read_bytes())) == set(described["run/run.json"])


def test_every_key_of_a_summary_in_the_papers_world_is_described(triangle_run, described):
    assert set(undescribed(triangle_run.summary, "run/summary.json", described)) == set()


def test_a_key_that_is_not_described_is_found(described):
    summary = {"new": 1, "fleet": {"new": 1, "uavs": [{"id": "uav1", "new": 1}]}}
    assert len(set(undescribed(summary, "run/summary.json", described))) == 3


def test_every_field_of_a_plan_is_described(described):
    for model in ilacsim.Plan.model_json_schema()["$defs"].values():
        assert "properties" not in model or set(model["properties"]) in map(set, described.values()), model["title"]
    assert set(ilacsim.Plan.model_fields) == set(described["plan/plan.json"])


def test_every_statistic_and_column_of_many_runs_is_described(described):
    assert set(BY_NAME) == set(described["campaign/statistics.csv: statistic"])
    assert set(stored_columns(STORED / "campaign" / "statistics.csv")) == set(described["campaign/statistics.csv"])
    assert set(Row._fields) - {"question"} == set(described["stress/stress.csv"])
