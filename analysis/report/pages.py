"""This module writes the HTML pages. Each is one file, and every user's text in it is escaped."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from analysis.forks import meanwhile
from analysis.report import profiles
from analysis.report.figures import plan_drawings, run_drawings
from analysis.report.pictures import lay_out, picture_of
from analysis.report.relevance import asks_for_positions, measures_heights
from analysis.report.replay import replay_data
from analysis.report.style import styled
from analysis.validation.headlines import wording
from analysis.validation.headlines.answer import Answer
from analysis.validation.headlines.fleet import fleet_answer
from analysis.validation.headlines.wording import Headline
from analysis.validation.headlines.world import world_text
from analysis.validation.requirements import VERDICTS
from analysis.validation.summary import Validation
from planner.plan import Plan
from scenarios.errors import shortened
from scenarios.hooks import Hooks, own_code_note
from scenarios.schema.scenario import Scenario

LISTED_ROWS = 2000


def _number(value: float | None, unit: str = "") -> str:
    """Word a number with three significant digits, in the unit that reads best."""
    if value is None or value != value:
        return "–"
    if unit == "share":
        return f"{100 * value:.2g} %" if 1e-6 < value < 0.00995 else f"{100 * max(value, 0):.1f} %"
    if unit == "ratio":
        return f"{value:.3f}" if abs(value) < 100 else f"{value:.3g}"
    if unit == "bit/s":
        return wording.rate_text(value)
    digits = "∞" if value == float("inf") else f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.3g}"
    return f"{digits} {unit}".strip().replace("-", "−")


def _span(interval: Any, unit: str = "") -> str:
    if not interval or interval[0] is None:
        return "–"
    low, high = (_number(float("inf") if value is None else value, unit) for value in interval)
    return f"{low.split(' ')[0]} to {high}"


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters |= {
        "number": _number,
        "span": _span,
        "world": world_text,
        "shortened": shortened,
        "own_code_note": own_code_note,
        "counted": wording.counted,
        "binding": wording.binding_text,
        "unserved": wording.unserved_text,
    }
    environment.globals |= {
        "verdict_words": wording.VERDICT_WORDS,
        "listed_rows": LISTED_ROWS,
        "most_routes": profiles.MOST_ROUTES,
    }
    return environment


def page_text(template: str, **values: Any) -> str:
    """Fill a template of this package."""
    return _environment().get_template(template).render(**values)


def render(template: str, path: Path, **values: Any) -> None:
    """Write a filled template."""
    path.write_text(page_text(template, **values), encoding="utf-8")


def _saving(draw: Callable[[], Figure | None], path: Path) -> Figure | None:
    if figure := draw():
        lay_out(figure)
        figure.savefig(path, dpi=140)
    return figure


def write_plan_page(
    scenario: Scenario, plan: Plan, folder: Path, hooks: Hooks, answer: Answer, headlines: Sequence[Headline]
) -> None:
    """Write plan.html, and plan.png with the regions."""
    drawings = plan_drawings(scenario, plan, hooks)
    drawings["regions"] = partial(_saving, drawings["regions"], folder / "plan.png")
    with styled():
        pictures = {name: picture_of(draw) for name, draw in drawings.items()}
    render(
        "plan.html",
        folder / "plan.html",
        scenario=scenario,
        plan=plan,
        answer=answer,
        headlines=headlines,
        figures=pictures,
        areas=[area.model_dump() for area in plan.service_areas],
    )


def write_run_page(validation: Validation, path: Path, may_fork: bool) -> None:
    """Write a run's report.html."""
    run = validation.run
    tasks = {name: partial(picture_of, draw) for name, draw in run_drawings(validation).items()}
    with styled(), meanwhile(tasks, may_fork) as pictures:
        _environment().get_template("run.html")  # It is compiled while the figures are drawn.
        replay = replay_data(validation)
    summary = validation.summary
    render(
        "run.html",
        path,
        scenario=run.scenario,
        plan=run.plan,
        summary=summary,
        own_code=own_code_note(run.hooks),
        answer=validation.answer,
        headlines=validation.headlines,
        fleet_answer=fleet_answer(run.scenario, summary["fleet"]),
        figures=pictures,
        measures_heights=measures_heights(run.scenario),
        asks_for_positions=asks_for_positions(run.scenario),
        asks_for_a_rate={user.id for user in run.scenario.users if user.rate_bps},
        areas=summary["service_areas"],
        lacks_extra_loss="extra_loss_db" in run.hooks,
        checks={check.name: check for check in validation.checks},
        per_owner=[check.name for check in validation.checks if "_per_" in check.name],
        users=sorted(
            (user for user in summary["users"] if "service_area" not in user),
            key=lambda user: -VERDICTS.index(user["verdict"]),
        ),
        replay=replay,
    )
