"""Each kind of result shows a few lines and one picture in a notebook, and its figures on request."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from ilacsim.analysis.campaign.output import CampaignPage
from ilacsim.analysis.campaign.store import Campaign, CampaignStore
from ilacsim.analysis.report.maps import bare_map
from ilacsim.analysis.report.pages import page_text, plan_drawings, run_drawings
from ilacsim.analysis.report.style import Drawing, data_uri, drawn
from ilacsim.analysis.report.summary import Validation
from ilacsim.analysis.results import plan_in_words
from ilacsim.analysis.stress.output import stress_chart
from ilacsim.analysis.stress.results import Stress
from ilacsim.planner.plan import Plan, load_plan
from ilacsim.planner.random_users import with_users_drawn
from ilacsim.scenarios.errors import InputError
from ilacsim.scenarios.loading.load import load_stored_scenario, pinned
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.records.run import Run
from ilacsim.sim.records.storage import stored_kind

_LISTED_ROWS = 30


@dataclass(frozen=True)
class ResultView:
    """A view has a result's drawings, and a function that gives the values for templates/notebook.html."""

    drawings: dict[str, Drawing]
    values: Callable[[], dict[str, Any]]

    def figures(self) -> dict[str, Figure]:
        """Draw every figure that has something to show."""
        return {name: figure for name, draw in self.drawings.items() if (figure := drawn(draw))}

    def plot(self, name: str | None) -> Figure:
        """Draw the named figure, or else the first that has something to show."""
        if name is not None and name not in self.drawings:
            raise InputError("name", f"there is no figure {name!r}", f"Choose from {', '.join(self.drawings)}.")
        figure = next(filter(None, map(drawn, self.drawings.values() if name is None else [self.drawings[name]])), None)
        if figure is None:
            raise InputError(name or "plot", "there is nothing to show", "`figures()` gives those that there are.")
        return figure

    def html(self) -> str:
        """Return a fragment of HTML with the main figure, in which users' text is escaped."""
        figure = next(filter(None, map(drawn, self.drawings.values())), None)
        return page_text("notebook.html", picture=figure and data_uri(figure), **self.values())


def _without_the_loss(drawings: dict[str, Drawing], lacks_loss: bool) -> dict[str, Drawing]:
    """Leave out the figures that would be wrong without a user's own extra loss, which is not stored."""
    return {name: draw for name, draw in drawings.items() if not (lacks_loss and name in ("coverage", "regions"))}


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


def _run(validation: Validation, **values: Any) -> ResultView:
    run = validation.run
    values |= {"title": run.scenario.name, "answer": validation.answer, "headlines": validation.lines}
    drawings = _without_the_loss(run_drawings(validation), "extra_loss_db" in run.hooks)
    return ResultView(drawings, lambda: values | {"notes": run.plan.notes})


def _campaign(campaign: Campaign) -> ResultView:
    page = CampaignPage(CampaignStore(campaign.folder), campaign.added_up())
    values = {"title": page.scenarios[0].name, "campaign": campaign, "notes": campaign.summary["notes"]}
    values |= {"points": page.rows[:_LISTED_ROWS], "leading": page.leading}
    return ResultView({name: draw for name, _, draw in page.drawings()}, lambda: values)


def view_of(result: Plan | Run | Validation | Campaign | Stress) -> ResultView:
    """Return the view of a result."""
    if isinstance(result, Validation):
        checks = [check for check in result.checks if check.verdict == "fail" or not (check.owner or check.reason)]
        return _run(result, checks=sorted(checks, key=lambda check: check.verdict != "fail"))
    if isinstance(result, Stress):
        values = {"title": result.plan.scenario, "sentence": result.sentence}
        return ResultView({"stress": partial(stress_chart, result.rows)}, lambda: values)
    if isinstance(result, Run):
        return _run(Validation(result))
    return _plan(result) if isinstance(result, Plan) else _campaign(result)
