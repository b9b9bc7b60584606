"""Finding the scenario that a plan was made for. A plan's file does not hold it."""

from contextlib import suppress
from pathlib import Path

from planner.plan import Plan, load_plan
from scenarios.errors import InputError
from scenarios.loading.load import load_stored_scenario, pinned
from scenarios.loading.random_users import with_users_drawn
from scenarios.schema.scenario import Scenario
from sim.records.storage import stored_kind


def _stored_beside(plan: Plan, folder: Path) -> Scenario | None:
    """Only in a result's folder, and only while this is its first plan: any other scenario.toml may be a stranger."""
    with suppress(InputError):
        if stored_kind(folder) and load_plan(folder) == plan:
            return load_stored_scenario(folder / "scenario.toml")
    return None


def known_scenario(plan: Plan) -> Scenario | None:
    """With its users drawn, as the plan has them."""
    source = plan.source
    if source.scenario is not None:
        return pinned(with_users_drawn(source.scenario))
    return _stored_beside(plan, source.folder) if source.folder else None
