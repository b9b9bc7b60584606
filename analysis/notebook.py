"""Each kind of result shows a few lines and one picture in a notebook, and its figures on request."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, singledispatch
from typing import Any

from matplotlib.figure import Figure

from ilacsim.analysis.campaign.output import campaign_drawings, leading_statistics, point_label
from ilacsim.analysis.campaign.store import Campaign, CampaignStore
from ilacsim.analysis.report.maps import bare_map
from ilacsim.analysis.report.pages import Drawings, page_text, plan_drawings, run_drawings
from ilacsim.analysis.report.stress import stress_chart
from ilacsim.analysis.report.style import as_data_uri, lay_out, styled
from ilacsim.analysis.report.summary import Validation
from ilacsim.analysis.results import plan_in_words
from ilacsim.analysis.stress.results import Stress
from ilacsim.planner.plan import Plan, load_plan
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.loading.load import load_stored_scenario, pinned
from ilacsim.scenarios.loading.random_users import with_users_drawn
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.records.run import Run
from ilacsim.sim.records.storage import stored_kind

_LISTED_ROWS = 30


@dataclass(frozen=True)
class ResultView:
    """A view has a result's drawings, and a function that gives the values for templates/notebook.html."""

    drawings: Drawings
    values: Callable[[], dict[str, Any]]

    def _figure(self, name: str) -> Figure | None:
        with styled():
            if figure := self.drawings[name]():
                lay_out(figure)
        return figure

    def figures(self) -> dict[str, Figure]:
        """Draw every figure that has something to show."""
        return {name: figure for name in self.drawings if (figure := self._figure(name))}

    def plot(self, name: str | None) -> Figure:
        """Draw the named figure, or else the first that has something to show."""
        if name is not None and name not in self.drawings:
            raise InputError("name", f"there is no figure {name!r}", f"Choose from {', '.join(self.drawings)}.")
        figure = next(filter(None, map(self._figure, self.drawings if name is None else [name])), None)
        if figure is None:
            raise InputError(name or "plot", "there is nothing to show", "`figures()` gives those that there are.")
        return figure

    def html(self) -> str:
        """Return a fragment of HTML with the main figure, in which users' text is escaped."""
        figure = next(filter(None, map(self._figure, self.drawings)), None)
        with styled():
            picture = figure and as_data_uri(figure)
        return page_text("notebook.html", picture=picture, **self.values())


def _without_the_loss(drawings: Drawings, lacks_loss: bool) -> Drawings:
    """Leave out the figures that would be wrong without a user's own extra loss, which is not stored."""
    return {name: draw for name, draw in drawings.items() if not (lacks_loss and name in ("coverage", "regions"))}


@singledispatch
def view_of(result: object) -> ResultView:
    """Return the view of a plan, a run, a validation, a campaign or a stress test."""
    raise TypeError(f"{type(result).__name__} cannot be shown")


def _known_scenario(plan: Plan) -> Scenario | None:
    """Find the scenario that a plan was made for, with its users drawn.

    A scenario.toml counts only in a result's folder whose first plan this is; any other may be a stranger's.
    """
    scenario, folder = plan.source.scenario, plan.source.folder
    if scenario is not None:
        return pinned(with_users_drawn(scenario))
    with suppress(InputError):
        if folder and stored_kind(folder) and load_plan(folder) == plan:
            return load_stored_scenario(folder / "scenario.toml")
    return None


@view_of.register
def _plan(plan: Plan) -> ResultView:
    scenario, hooks = _known_scenario(plan), plan.source.hooks
    if scenario is None:
        return ResultView({"map": partial(bare_map, plan)}, lambda: {"title": plan.scenario, "bare_plan": plan})
    lacks_loss = "extra_loss_db" in plan.hooks and hooks.extra_loss_db is None

    def values() -> dict[str, Any]:
        if lacks_loss:
            return {"title": scenario.name, "bare_plan": plan}
        answer, headlines = plan_in_words(scenario, plan, hooks)
        return {"title": scenario.name, "answer": answer, "headlines": headlines, "notes": plan.notes}

    return ResultView(_without_the_loss(plan_drawings(scenario, plan, hooks), lacks_loss), values)


def _run_view(validation: Validation, **more: Any) -> ResultView:
    run = validation.run
    drawings = _without_the_loss(run_drawings(validation), "extra_loss_db" in run.hooks)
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


@view_of.register
def _campaign(campaign: Campaign) -> ResultView:
    store, totals = CampaignStore(campaign.folder), campaign.added_up()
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
