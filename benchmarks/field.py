"""Are the field profile's promises kept? Each seed has a plan and a world of its own."""

from collections import Counter

import numpy as np
import pandas as pd
from common import CASES, run_parts

import ilacsim
from ilacsim.analysis.stress.cases import cases_of, fly

LINKS_ALONE = {"radio.shared": False, "users.rate_bps": 1e5}
"""The 200 kbit/s of town-1 are more than NB-IoT gives."""
CITY = {"radio.environment": "urban", "radio.ground_model": "uma", "stations.z_m": 25, "users.horizontal_rmse_m": 30}
CALLS = {"radio.technology": "lte", "radio.channels": 12, "radio.idle_s": 270, "users.rate_bps": 64e3}
"""Everyone has a session of 30 s in each 300."""


def _town(keys: dict, seed: int = 1) -> ilacsim.Scenario:
    """Return town-1 in the field profile."""
    return ilacsim.load_scenario(CASES / "town-1.toml", {"profile": "field"} | keys, seed=seed)


def _fly(name: str, keys: dict, seeds: int) -> None:
    rows, uavs, failed, theory = [], [], [], Counter()
    for seed in range(1, seeds + 1):
        validation = ilacsim.validate(ilacsim.simulate(_town(keys, seed)))
        plan = validation.run.plan
        unserved = {miss.user for miss in plan.unserved}
        predicted_m = {user.id: user.horizontal_rmse_m for user in plan.users}
        for user in validation.summary["users"]:
            rows.append(
                (user["id"] not in unserved, user["verdict"], user["horizontal_rmse_m"], predicted_m[user["id"]])
            )
        uavs.append(len(plan.uavs))
        failed.append([check.name for check in validation.failed])
        theory[validation.headlines[2].tone] += 1
    users = pd.DataFrame(rows, columns=["is_promised", "verdict", "measured_m", "predicted_m"])
    promised = users[users.is_promised]
    measured_m, predicted_m = np.sqrt((promised[["measured_m", "predicted_m"]] ** 2).mean())
    print(f"{name}: UAVs {uavs}; {len(promised)} of {len(users)} promised: {dict(Counter(promised.verdict))}")
    print(
        f"  RMSE {measured_m:.2f} m, predicted {predicted_m:.2f} m; Theory {dict(theory)}; failed {failed}", flush=True
    )


def links() -> None:
    """Fly town-1 without shared cells, on each technology and as a city."""
    for technology in ("nb-iot", "lte", "nr"):
        _fly(technology, LINKS_ALONE | {"radio.technology": technology}, seeds=5)
    _fly("nb-iot, as a city", LINKS_ALONE | CITY, seeds=5)


def load() -> None:
    """Fly town-1 on shared LTE cells, where each person sends 64 kbit/s for a tenth of the time."""
    for people, seeds in ((20, 5), (400, 2)):
        _fly(f"{people} people a place", CALLS | {"users.people": people}, seeds)


def other_worlds() -> None:
    """Set the users that the NB-IoT plan expects to serve in each other world against the mean of five flights."""
    scenario = _town(LINKS_ALONE)
    plan = ilacsim.plan(scenario)
    expected = {risk.world: risk.users_served for risk in plan.risks}
    for case in cases_of(scenario, plan, ()):
        if case.name in expected:
            flights = (fly(case.flown.model_copy(update={"seed": seed}), case.plan) for seed in range(1, 6))
            served = [flight["users_served"] for flight in flights]
            print(f"{case.name}: expected {expected[case.name]}, flown {np.mean(served):.1f}: {served}", flush=True)


if __name__ == "__main__":
    run_parts(links, load, other_worlds)
