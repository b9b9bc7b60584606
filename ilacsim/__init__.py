"""Plan, fly and validate UAV networks for integrated localization and communication.

Only the names in `__all__` are public. They are imported on first use, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ilacsim._shadowing import refuse_shadowed_packages

refuse_shadowed_packages()
import_module("scenarios.display").provide_views(
    lambda result: import_module("analysis.notebook.views").view_of(result)
)

if TYPE_CHECKING:
    from analysis.campaign.store import Campaign
    from analysis.locate.locating import fit_biases, locate
    from analysis.locate.scores import score
    from analysis.notebook.validation import Validation
    from analysis.stress.results import Stress
    from analysis.validation.checks import Check
    from ilacsim._api import campaign, export, load_campaign, load_run, load_stress, plan, simulate, stress, validate
    from planner.cover.solve import HittingSet, hitting_set
    from planner.plan import Plan, load_plan
    from scenarios.errors import InputError
    from scenarios.loading.load import load_scenario
    from scenarios.schema.scenario import Scenario
    from sim.positioning.estimator import solve_tdoa
    from sim.positioning.estimator_input import EstimatorInput
    from sim.positioning.fixes import Fixes
    from sim.records.run import Run

__all__ = [
    "Campaign", "Check", "EstimatorInput", "Fixes", "HittingSet", "InputError", "Plan", "Run", "Scenario", "Stress",
    "Validation", "campaign", "export", "fit_biases", "hitting_set", "load_campaign", "load_plan", "load_run",
    "load_scenario", "load_stress", "locate", "plan", "score", "simulate", "solve_tdoa", "stress", "validate",
]  # fmt: skip

_HOMES = {
    "analysis.campaign.store": ("Campaign",),
    "analysis.validation.checks": ("Check",),
    "analysis.notebook.validation": ("Validation",),
    "ilacsim._api": (
        "campaign",
        "export",
        "load_campaign",
        "load_run",
        "load_stress",
        "plan",
        "simulate",
        "stress",
        "validate",
    ),
    "analysis.stress.results": ("Stress",),
    "planner.cover.solve": ("HittingSet", "hitting_set"),
    "planner.plan": ("Plan", "load_plan"),
    "scenarios.errors": ("InputError",),
    "scenarios.loading.load": ("load_scenario",),
    "scenarios.schema.scenario": ("Scenario",),
    "sim.positioning.estimator_input": ("EstimatorInput",),
    "analysis.locate.locating": ("fit_biases", "locate"),
    "analysis.locate.scores": ("score",),
    "sim.records.run": ("Run",),
    "sim.positioning.estimator": ("solve_tdoa",),
    "sim.positioning.fixes": ("Fixes",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("ilacsim")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'ilacsim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
