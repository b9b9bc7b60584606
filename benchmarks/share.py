"""Does a fleet that is planned for 95 % of the people serve them? Everyone is indoors, and calls as `init` assumes."""

import numpy as np
import pandas as pd
from common import DATA, run_parts

import ilacsim
from ilacsim.analysis.validation.requirements import all_held, requirements_of

SEEDS = range(1, 6)
CALLS = {"rate_bps": 24e3, "downlink_bps": 24e3, "indoor": "light"}
USUAL = {
    "profile": "field",
    "radio.technology": "lte",
    "radio.session_s": 60,
    "radio.idle_s": 3540,
    "radio.channels": 3,
    "positioning.period_s": 10.24,
    "planner.served_share": 0.95,
    "fleet.altitudes_m": [80, 115],
    "fleet.pads": 8,
    "fleet.battery_wh": False,  # All of a limited fleet is then in the air.
}


def _flown(scenario: ilacsim.Scenario) -> list[float]:
    validation = ilacsim.validate(ilacsim.simulate(scenario))
    plan = validation.run.plan
    return [len(plan.uavs), 100 * plan.served_share, 100 * validation.summary["people_served_share"]]


def _measure(keys: dict) -> None:
    rows = []
    for seed in SEEDS:
        scenario = ilacsim.load_scenario(keys, USUAL, seed=seed)
        planned = _flown(scenario)
        rows.append(planned + _flown(ilacsim.load_scenario(scenario, {"fleet.size": 3 * planned[0] // 4})))
        print(f"seed {seed}: {np.round(rows[-1], 1)}", flush=True)
    columns = pd.MultiIndex.from_product([("planned", "a quarter fewer"), ("UAVs", "forecast, %", "served, %")])
    print(pd.DataFrame(rows, columns=columns).agg(["mean", "min", "max"]).round(1).to_string(), flush=True)
    plan = ilacsim.plan(ilacsim.load_scenario(keys, USUAL | {"planner.served_share": None}))
    unserved = {miss.user for miss in plan.unserved}
    print(f"with no share: {len(plan.uavs)} UAVs promise {len(plan.users) - len(unserved)} of {len(plan.users)} places")


def hamlets() -> None:
    """An invented town has six clusters in 3 km × 3 km, with 1 to 20 people at each of 240 places."""
    rng = np.random.default_rng(1)
    points_m = rng.uniform(0, 3000, (6, 2)).repeat(40, axis=0) + rng.normal(0, 250, (240, 2))
    users = [
        {"id": f"p{n}", "x_m": x_m, "y_m": y_m, "people": int(rng.integers(1, 21)), **CALLS}
        for n, (x_m, y_m) in enumerate(points_m.tolist())
    ]
    _measure({"duration_s": 1200, "users": users, "radio": {"environment": "urban"}, "planner": {"grid_m": 80}})


def munich() -> None:
    """Ten people are behind a wall at each of 300 points among Munich's buildings."""
    points = pd.read_csv(DATA / "munich" / "links.csv").query("anchor == 'mast'")
    users = [{"id": f"p{n}", "x_m": at.x_m, "y_m": at.y_m, "people": 10, **CALLS} for n, at in points.iterrows()]
    keys = {"duration_s": 1200, "users": users, "planner": {"grid_m": 30}, "fleet": {"base_m": [39, 78]}}
    keys["buildings"] = {"path": str(DATA / "munich" / "heights.tif"), "crs": "local"}
    _measure(keys | {"radio": {"environment": "dense-urban"}})


def _nanao() -> dict:
    shelters = {"path": str(next((DATA / "nanao-shelters").glob("*.csv"))), **CALLS}
    keys = {"duration_s": 3000, "user_files": [shelters], "terrain": {"flat": True}, "planner": {"grid_m": 260}}
    return keys | {"radio": {"environment": "suburban"}}


def nanao() -> None:
    """The 1,886 people of Nanao's 29 shelters are on ground that is taken as flat."""
    _measure(_nanao())


def nanao_forty_times() -> None:
    """Fly the first seed's plan with forty seeds, since five flights over so few places say little."""
    scenarios = [ilacsim.load_scenario(_nanao(), USUAL, seed=seed) for seed in range(1, 41)]
    plan, people = ilacsim.plan(scenarios[0]), [user.people for user in scenarios[0].users]
    runs = (ilacsim.simulate(scenario, plan) for scenario in scenarios)
    shares = [np.average(all_held(requirements_of(run)), weights=people) for run in runs]
    print(f"forecast {plan.served_share:.1%}; served {np.mean(shares):.1%} ± {np.std(shares, ddof=1):.1%} a flight")


if __name__ == "__main__":
    run_parts(hamlets, munich, nanao, nanao_forty_times)
