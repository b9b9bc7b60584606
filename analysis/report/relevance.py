"""Only some figures about positions mean something in a given scenario. The others are stored, but not shown."""

from scenarios.schema.places import UserTraits
from scenarios.schema.scenario import Scenario


def measures_heights(scenario: Scenario) -> bool:
    """Tell whether heights are measured. With an assumed one, the vertical error says only how well it was guessed."""
    return not scenario.positioning.assumed_height_error_m


def asks_for_positions(scenario: Scenario) -> bool:
    """Tell whether anyone asks for an accuracy."""
    askers: list[UserTraits] = [*scenario.users, *scenario.random_users, *scenario.service_areas]
    return any(asker.needs_accuracy for asker in askers)
