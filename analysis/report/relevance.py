"""Which figures about positions mean something. The others are stored, but not shown."""

from scenarios.schema.places import UserTraits
from scenarios.schema.scenario import Scenario


def measures_heights(scenario: Scenario) -> bool:
    """Where the estimator is told a height, the vertical error says only how well that was guessed."""
    return not scenario.positioning.assumed_height_error_m


def asks_for_positions(scenario: Scenario) -> bool:
    """Whether anyone does."""
    askers: list[UserTraits] = [*scenario.users, *scenario.random_users, *scenario.service_areas]
    return any(asker.needs_accuracy for asker in askers)
