"""The HTML pages. Each is one file, and every user's text in it is escaped."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
from matplotlib.figure import Figure

from analysis.report import maps, profiles
from analysis.report.coverage import coverage_maps
from analysis.report.pictures import as_picture, lay_out
from analysis.report.served_by_uavs import has_a_curve, served_by_uavs_chart
from analysis.report.style import styled
from analysis.validation.headlines import wording
from analysis.validation.headlines.fleet import fleet_answer
from analysis.validation.headlines.wording import Headline
from analysis.validation.headlines.world import world_text
from analysis.validation.requirements import VERDICTS
from planner.plan import Plan
from scenarios.hooks import Hooks, own_code_note
from scenarios.schema.scenario import Scenario

if TYPE_CHECKING:
    from analysis.validation.summary import Validation

LISTED_ROWS = 2000


def _number(value: float | None, unit: str = "") -> str:
    """Three significant digits, in the unit that reads best."""
    if value is None or value != value:
        return "–"
    if unit == "share":
        return (
            f"{100 * value:.1f} %"
            if value == 0 or value >= 0.00995
            else f"{100 * value:.2g} %"
            if value > 1e-6
            else "0.0 %"
        )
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


def page_text(template: str, **values: Any) -> str:
    """Fill a template of this package."""
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters |= {
        "number": _number,
        "span": _span,
        "world": world_text,
        "counted": wording.counted,
        "binding": wording.binding_text,
        "unserved": wording.unserved_text,
    }
    return environment.get_template(template).render(
        words=wording.REQUIREMENT_WORDS,
        verdict_words=wording.VERDICT_WORDS,
        listed_rows=LISTED_ROWS,
        most_routes=profiles.MOST_ROUTES,
        **values,
    )


def render(template: str, path: Path, **values: Any) -> None:
    """Write a filled template."""
    path.write_text(page_text(template, **values), encoding="utf-8")


def write_plan_page(scenario: Scenario, plan: Plan, folder: Path, hooks: Hooks, headlines: Sequence[Headline]) -> None:
    """plan.png, and plan.html with the same map and the tables."""
    with styled():
        figure = maps.plan_map(scenario, plan, hooks)
        lay_out(figure)
        figure.savefig(folder / "plan.png", dpi=140)
        picture = as_picture(figure)
        figures = {"coverage": as_picture(coverage_maps(scenario, plan, hooks))}
        if has_a_curve(plan):
            figures["served_by_uavs"] = as_picture(served_by_uavs_chart(plan))
        routes = None
        if scenario.terrain and (routes_m := profiles.planned_routes_m(scenario, plan)):
            routes = as_picture(profiles.route_profiles(scenario, routes_m))
    render(
        "plan.html",
        folder / "plan.html",
        scenario=scenario,
        plan=plan,
        headlines=headlines,
        map=picture,
        routes=routes,
        figures=figures,
        areas=[area.model_dump() for area in plan.service_areas],
    )


def run_figures(validation: "Validation") -> dict[str, Figure]:
    """The figures of a run's report; call it inside `styled`."""
    from analysis.report import charts
    from analysis.report.loads import load_chart

    verdicts = {user["id"]: user["verdict"] for user in validation.summary["users"]}
    return {
        "map": maps.run_map(validation.run.scenario, validation.run.plan, verdicts),
        "coverage": coverage_maps(validation.run.scenario, validation.run.plan),
        "errors": charts.error_cdfs(validation),
        "users": charts.measured_against_predicted(validation),
        "rates": charts.rate_distributions(validation),
        "timeline": charts.timeline(validation),
        **({"served_by_uavs": served_by_uavs_chart(validation.run.plan)} if has_a_curve(validation.run.plan) else {}),
        **({"loads": load_chart(validation)} if validation.summary["load"].get("cells") else {}),
        **({"tracks": charts.track_errors(validation)} if validation.run.scenario.positioning.track else {}),
        **(dict(_terrain_figures(validation)) if validation.run.scenario.terrain else {}),
    }


def _terrain_figures(validation: "Validation") -> Iterator[tuple[str, Figure]]:
    from analysis.report.shadows import shadow_maps

    run = validation.run
    yield "shadows", shadow_maps(run.scenario, run.plan)
    if routes_m := profiles.flown_routes_m(run):
        yield "routes", profiles.route_profiles(run.scenario, routes_m)
    if links := profiles.link_profiles(run, validation.summary["users"]):
        yield "links", links


def write_run_page(validation: "Validation", path: Path) -> None:
    """Write a run's report.html."""
    from analysis.report.replay import replay_data

    run, summary = validation.run, validation.summary
    with styled():
        pictures = {name: as_picture(figure) for name, figure in run_figures(validation).items()}
        replay = replay_data(validation)
    render(
        "run.html",
        path,
        scenario=run.scenario,
        plan=run.plan,
        summary=summary,
        own_code=own_code_note(run.hooks),
        headlines=validation.headlines,
        fleet_answer=fleet_answer(run.scenario, summary["fleet"]),
        figures=pictures,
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
