"""This module lists the figures of a plan and of a run. Each is drawn only when it is asked for."""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from analysis.report import charts, maps, profiles
from analysis.report.coverage import coverage_maps
from analysis.report.loads import load_chart
from analysis.report.served_by_uavs import has_a_curve, served_by_uavs_chart
from analysis.report.shadows import shadow_maps
from analysis.validation.summary import Validation
from planner.plan import Plan
from scenarios.hooks import Hooks
from scenarios.schema.scenario import Scenario

Drawings = dict[str, Callable[[], Figure | None]]
"""Drawings are kept by name, and called inside `styled`. One returns None if its figure would be empty."""


def plan_drawings(scenario: Scenario, plan: Plan, hooks: Hooks) -> Drawings:
    """Return the drawings of a plan's page."""
    drawings: Drawings = {
        "map": partial(maps.plan_map, scenario, plan),
        "regions": partial(maps.region_maps, scenario, plan, hooks),
        "coverage": partial(coverage_maps, scenario, plan, hooks),
    }
    if has_a_curve(plan):
        drawings["served_by_uavs"] = partial(served_by_uavs_chart, plan)
    if scenario.has_terrain:
        drawings["routes"] = lambda: profiles.route_profiles(scenario, profiles.planned_routes_m(scenario, plan))
    return drawings


def run_drawings(validation: Validation) -> Drawings:
    """Return the drawings of a run's report."""
    run, users = validation.run, validation.summary["users"]
    scenario, plan = run.scenario, run.plan
    drawings: Drawings = {
        "map": partial(maps.run_map, scenario, plan, {user["id"]: user["verdict"] for user in users}),
        "coverage": partial(coverage_maps, scenario, plan),
        "errors": partial(charts.error_cdfs, validation),
        "users": partial(charts.measured_against_predicted, validation),
        "rates": partial(charts.rate_distributions, validation),
        "timeline": partial(charts.timeline, validation),
    }
    if scenario.has_terrain:
        drawings["shadows"] = partial(shadow_maps, scenario, plan)
        drawings["routes"] = lambda: profiles.route_profiles(scenario, profiles.flown_routes_m(run))
        drawings["links"] = partial(profiles.link_profiles, run, users)
    if validation.summary["load"].get("cells"):
        drawings["loads"] = partial(load_chart, validation)
    if has_a_curve(plan):
        drawings["served_by_uavs"] = partial(served_by_uavs_chart, plan)
    if scenario.positioning.track:
        drawings["tracks"] = partial(charts.track_errors, validation)
    return drawings
