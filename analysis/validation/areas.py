"""This module says how each service area was served, by the test places in it."""

from typing import Any

import numpy as np

from analysis.validation import intervals
from planner.plan import Plan

ENOUGH_OF_AN_AREA = 0.95
"""Under shadowing, no place is promised with more than this chance."""


def area_results(plan: Plan, users: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return each area's result. Its interval is for the sampling of places, and takes them as independent."""
    results = []
    for area in plan.service_areas:
        verdicts = [user["verdict"] for user in users if user.get("service_area") == area.name]
        share, count = np.array(verdicts.count("met") / len(verdicts)), np.array(len(verdicts))
        results.append(
            {
                **area.model_dump(),
                "test_places": len(verdicts),
                "served_share": float(share),
                "served_interval": list(map(float, intervals.of_share(share, count, 0.05))),
                "missed_share": verdicts.count("missed") / len(verdicts),
            }
        )
    return results
