"""What each kind of result shows: a few lines, one picture, and its figures on request."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, singledispatch
from typing import Any

from matplotlib.figure import Figure

from analysis.campaign.figures import campaign_drawings, point_label
from analysis.campaign.output import leading_statistics
from analysis.campaign.statistics import PointStatistics
from analysis.campaign.store import Campaign, CampaignStore
from analysis.notebook.sources import known_scenario
from analysis.report.figures import Drawings, plan_drawings, run_drawings
from analysis.report.maps import bare_map
from analysis.report.pages import page_text
from analysis.report.pictures import as_data_uri, lay_out
from analysis.report.stress import stress_chart
from analysis.report.style import styled
from analysis.results import plan_headlines
from analysis.stress.results import Stress
from analysis.validation.headlines.answer import plan_answer
from analysis.validation.summary import Validation
from planner.plan import Plan
from scenarios.errors import InputError
from sim.records.run import Run
from sim.sizing.results import planned_fleet

_LISTED_ROWS = 30
_NEED_THE_LOSS = ("coverage", "regions")
"""These figures would be wrong without a user's own extra loss, which is not stored."""


@dataclass(frozen=True)
class ResultView:
    """`values` gives what templates/notebook.html shows."""

    drawings: Drawings
    values: Callable[[], dict[str, Any]]

    def names(self) -> list[str]:
        """Of the figures that it may have, the main one first."""
        return list(self.drawings)

    def figure(self, name: str) -> Figure | None:
        """Laid out, so that it looks the same wherever it is saved."""
        with styled():
            if figure := self.drawings[name]():
                lay_out(figure)
        return figure

    def html(self) -> str:
        """With the main figure."""
        figure = next(filter(None, map(self.figure, self.drawings)), None)
        with styled():
            picture = figure and as_data_uri(figure)
        return page_text("notebook.html", picture=picture, **self.values())


def _without(drawings: Drawings, names: tuple[str, ...]) -> Drawings:
    return {name: draw for name, draw in drawings.items() if name not in names}


@singledispatch
def view_of(result: object) -> ResultView:
    """Of a plan, a run, a validation, a campaign or a stress test."""
    raise TypeError(f"{type(result).__name__} cannot be shown")


@view_of.register
def _plan(plan: Plan) -> ResultView:
    scenario, hooks = known_scenario(plan), plan.source.hooks
    if scenario is None:
        return ResultView({"map": partial(bare_map, plan)}, lambda: {"title": plan.scenario, "bare_plan": plan})
    lacks_loss = "extra_loss_db" in plan.hooks and hooks.extra_loss_db is None

    def values() -> dict[str, Any]:
        if lacks_loss:
            return {"title": scenario.name, "bare_plan": plan}
        fleet = planned_fleet(scenario, plan, hooks)
        return {
            "title": scenario.name,
            "answer": plan_answer(scenario, plan, fleet),
            "headlines": plan_headlines(scenario, plan, fleet),
            "notes": plan.notes,
        }

    return ResultView(_without(plan_drawings(scenario, plan, hooks), _NEED_THE_LOSS * lacks_loss), values)


def _run_view(validation: Validation, **more: Any) -> ResultView:
    run = validation.run
    drawings = _without(run_drawings(validation), _NEED_THE_LOSS * ("extra_loss_db" in run.hooks))
    values = {
        "title": run.scenario.name,
        "answer": validation.answer,
        "headlines": validation.headlines,
        "notes": run.plan.notes,
    }
    return ResultView(drawings, lambda: values | more)


@view_of.register
def _run(run: Run) -> ResultView:
    return _run_view(Validation(run))


@view_of.register
def _validation(validation: Validation) -> ResultView:
    tested = (check for check in validation.checks if not check.reason)
    checks = [check for check in tested if "_per_" not in check.name or check.verdict == "fail"]
    return _run_view(validation, checks=sorted(checks, key=lambda check: check.verdict != "fail"))


def _point_statistics(campaign: Campaign, point: int) -> PointStatistics:
    """The distributions and the maps are in no table, so they are added up again from the stored runs."""
    store, total = CampaignStore(campaign.folder), PointStatistics()
    failed = {failure["run"] for failure in campaign.failed if failure["point"] == point}
    for run in sorted(set(range(1, campaign.runs + 1)) - failed):
        tally = store.tally(point, run)
        if tally is None:
            advice = "Run the campaign's command again to redo it."
            raise InputError(str(store.tally_path(point, run)), "is missing or damaged", advice)
        total.add(tally, None)
    return total


@view_of.register
def _campaign(campaign: Campaign) -> ResultView:
    store = CampaignStore(campaign.folder)
    totals = [_point_statistics(campaign, number) for number in range(1, len(campaign.points) + 1)]
    shown = [campaign.meaningful(number) for number in range(1, len(campaign.points) + 1)]
    points = [{"label": point_label(swept), "rows": rows} for swept, rows in zip(campaign.points, shown, strict=True)]
    values = {
        "title": store.scenario(1).name,
        "campaign": campaign,
        "points": points[:_LISTED_ROWS],
        "leading": leading_statistics(shown),
        "notes": campaign.summary["notes"],
    }
    return ResultView({name: draw for name, _, draw in campaign_drawings(store, totals, shown)}, lambda: values)


@view_of.register
def _stress(stress: Stress) -> ResultView:
    chart = partial(stress_chart, [row._asdict() for row in stress.rows])
    return ResultView({"stress": chart}, lambda: {"title": stress.plan.scenario, "sentence": stress.sentence})
