"""Whatever the schema accepts either runs to finite results or is refused with a reason."""

import tempfile
from pathlib import Path
from typing import Literal, get_args, get_origin

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ilacsim
from ilacsim.planner.random_users import with_users_drawn
from ilacsim.scenarios.loading.load import pinned, scenario_toml
from ilacsim.scenarios.schema.settings import ControllerSettings, Fleet, Planner, Positioning, Radio
from tests.support import examples

EXAMPLES = examples(18)


def values_of(field):
    """A key's choices, or the ends of its range; taken from the schema, so that a new key is covered."""
    if get_origin(field.annotation) is Literal:
        return list(get_args(field.annotation))
    if field.annotation is bool:
        return [False, True]
    bounds = {
        name: getattr(bound, name) for bound in field.metadata for name in ("ge", "gt", "le") if hasattr(bound, name)
    }
    return [value + 1e-9 if name == "gt" else value for name, value in bounds.items()]


TABLES = {
    "radio": Radio,
    "positioning": Positioning,
    "fleet": Fleet,
    "planner": Planner,
    "controller": ControllerSettings,
}
CHOICES = {
    f"{table}.{name}": values_of(field) for table, model in TABLES.items() for name, field in model.model_fields.items()
} | {
    "positioning.subframes": [20],
    "positioning.bitmap": ["", "0000000001"],
    "positioning.muting_b": ["10"],
    "positioning.height_limits_m": [[1.5, 1.5], [-100, 20_000]],
    "radio.station_power_w": [1e-30, 1e-9, 1000],
    "radio.uav_power_w": [1e-30, 1e-9, 10],
    "radio.user_power_w": [1e-30],
    "fleet.altitudes_m": [[5], [30], [60, 10_000]],
    "fleet.size": [0, 1, 2],
    "fleet.battery_wh": [0.1, 8, 1e7],
    "planner.time_limit_s": [1e-9],
    "planner.restarts": [1],
    "area": [{"x_m": [0, 0], "y_m": [0, 0]}, {"x_m": [0, 600], "y_m": [50, 50]}],
    "no_fly": [
        [{"polygon_m": [[-5000, -5000], [5000, -5000], [5000, 5000], [-5000, 5000]]}],
        [{"polygon_m": [[50, 50], [300, 50], [50, 300]]}],
    ],
    "backhaul.range_m": [1, 150, 400, 1e7],
    "backhaul": [{"range_m": 200, "gateways": gateways} for gateways in ("all", "base", "stations")],
    "service_areas": [
        [{"polygon_m": [[100, 100], [300, 100], [100, 300]], "spacing_m": 80, **asked}]
        for asked in ({}, {"rate_bps": 1e5}, {"rate_bps": 1e12}, {"horizontal_rmse_m": 20})
    ],
    "origin": [{"lat_deg": 89.99, "lon_deg": 180}],
    "events": [
        [{"at_s": 0, "type": "user_leaves", "id": "u0"}],
        [
            {"at_s": 30, "type": "user_appears", "id": "u0"},
            {"at_s": 30, "type": "user_moves", "id": "u0", "x_m": 0, "y_m": 0, "speed_mps": 300},
        ],
        [{"at_s": 10, "type": "station_down", "id": "bs0"}, {"at_s": 12, "type": "uav_down", "id": "uav1"}],
    ],
}
coordinate, optional = (st.sampled_from([0, 100, 250, 433, 600]), lambda *values: st.sampled_from([None, *values]))
place = {"x_m": coordinate, "y_m": coordinate, "z_m": st.sampled_from([1.5, 1.5, 0, 30, 100])}
asks = {
    "rate_bps": optional(0, 1e5, 3e6, 1e12),
    "opt_d": optional(1e-100, 1e-3, 1e100),
    "horizontal_rmse_m": optional(1e-6, 5, 1e6),
    "vertical_rmse_m": optional(3),
}


@st.composite
def scenarios(draw):
    keys = {
        "duration_s": 60,
        "positioning": {"subframes": 10, "period_s": 2.56},
        "planner": {"grid_m": 100, "effort": 0.1},
        "fleet": {"speed_mps": 50, "launch_s": 1},
    }
    for table, prefix, entry, least, most in (("users", "u", place | asks, 1, 3), ("stations", "bs", place, 0, 5)):
        entries = draw(st.lists(st.fixed_dictionaries(entry), min_size=least, max_size=most))
        keys[table] = [entry | {"id": f"{prefix}{number}"} for number, entry in enumerate(entries)]
    names = draw(st.lists(st.sampled_from(sorted(name for name in CHOICES if CHOICES[name])), max_size=8, unique=True))
    keys["profile"] = draw(st.sampled_from(["paper", "field"]))
    return keys, {name: draw(st.sampled_from(CHOICES[name])) for name in names}


@pytest.mark.long
@settings(max_examples=EXAMPLES)
@given(scenarios(), st.integers(0, 9))
@example(({"users": [{"id": "alone", "x_m": 0, "y_m": 0}], "duration_s": 5}, {}), 0)
def test_it_runs_to_finite_results_or_is_refused(drawn, lot):
    with tempfile.TemporaryDirectory() as name:
        try:
            scenario = ilacsim.load_scenario(*drawn)
            run = ilacsim.simulate(scenario, out=name if lot == 0 else None)  # One in ten is drawn as well.
        except ilacsim.InputError as error:
            assert error.cause and error.suggestion
            return
        resolved = pinned(with_users_drawn(scenario))
        (saved := Path(name) / "saved.toml").write_text(scenario_toml(resolved), encoding="utf-8")
        assert ilacsim.load_scenario(saved) == resolved == run.scenario
        assert np.isfinite(run.fixes.query("status != 'no_fix'")[["x_m", "y_m", "z_m"]]).all(axis=None)
        closest = run.facts["fleet"]["least_separation"]
        assert closest is None or closest["distance_m"] >= scenario.fleet.separation_m - 1e-6
        assert all(uav.uplink for plan in run.plans if plan.backhaul for uav in plan.uavs)
        assert np.isfinite(run.rates[["rate_bps", "predicted_rate_bps"]]).all(axis=None)
        assert all(
            np.isfinite(check.interval).all()
            for check in ilacsim.validate(run).checks
            if check.verdict != "not_applicable"
        )
