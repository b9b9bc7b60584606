import gc

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import ilacsim
from ilacsim.cli import keep_freed_memory
from tests.support import MARKUP, TRIANGLE, TWO_UAVS, ZONE, case

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def triangle_run(tmp_path_factory):
    """A whole folder, which tests must not change."""
    return ilacsim.simulate(TRIANGLE, out=tmp_path_factory.mktemp("triangle") / "run")


@pytest.fixture(scope="session")
def replay_run(tmp_path_factory):
    events = [{"at_s": 120, "type": "user_leaves", "id": MARKUP}, {"at_s": 200, "type": "station_down", "id": "bs1"}]
    scenario = case(
        name=MARKUP,
        users__u1__id=MARKUP,
        events=events,
        duration_s=300,
        origin={"lat_deg": -33.9, "lon_deg": 151.2},
        no_fly=[{"name": MARKUP, "polygon_m": ZONE}],
        planner__fixed_uavs=TWO_UAVS,
        fleet={"base_m": [500, 300], "battery_wh": 60, "position_error_m": 1},
    )
    return ilacsim.simulate(scenario, out=tmp_path_factory.mktemp("replay"))


@pytest.fixture
def without_pictures(monkeypatch):
    """Pages are written without their pictures, which take most of the time of a small run or campaign."""
    for module in ("report.pages", "campaign.output", "stress.output"):
        monkeypatch.setattr(f"ilacsim.analysis.{module}.picture_of", lambda *_: None)


@pytest.fixture
def without_forecasts(monkeypatch):
    """Plans are made without the forecasts of their risks, on which no position, flight or check depends."""
    monkeypatch.setattr("ilacsim.sim.fleet.trials.with_forecasts", lambda scenario, plan, *_: plan)


def pytest_collection_finish():
    """Memory and threads are handled as in the command, which makes the tests quicker too."""
    threadpool_limits(1, "blas")
    keep_freed_memory()
    gc.freeze()
    gc.set_threshold(200_000)
