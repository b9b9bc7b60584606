import pytest
import simpy

import ilacsim
from ilacsim.scenarios.hooks import NO_HOOKS
from ilacsim.sim.fleet.dispatch import FleetOperations
from ilacsim.sim.operations.world import World
from tests.support import case


def test_a_change_that_is_not_announced_stops_the_run(monkeypatch):
    honest = FleetOperations._take_over

    def forgetful(fleet, uav):
        with monkeypatch.context() as patch:
            patch.setattr(fleet, "announce_change", lambda: None)
            honest(fleet, uav)

    monkeypatch.setattr(FleetOperations, "_take_over", forgetful)
    with pytest.raises(RuntimeError, match="without `announce_change`"):
        ilacsim.simulate(case(duration_s=60))


def test_the_state_cannot_be_written_past_its_methods():
    world = World(simpy.Environment(), case(), NO_HOOKS)
    world.set_station_up(1, False)
    assert world.station_up.tolist() == [True, False, True]
    for flags in (world.present, world.station_up):
        with pytest.raises(ValueError, match="read-only"):
            flags[0] = False
