"""A user's own controller is a SimPy process that flies the UAVs, through the same traffic control as ours.

It runs in an environment of its own, which is kept in step with the world's. So not even that one's queue of future
events is within its reach.
"""

import math
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextvars import ContextVar, copy_context
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import simpy
from numpy.typing import ArrayLike

from ilacsim.planner.deploy import plan_deployment, uav_names
from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats, checked_array
from ilacsim.scenarios.errors import InputError, notes, shortened
from ilacsim.scenarios.model.flight.airframe import Position
from ilacsim.scenarios.read.zone_shapes import highest_flight_m
from ilacsim.scenarios.schema.scenario import positions_m
from ilacsim.scenarios.schema.settings import FixedUav
from ilacsim.sim.fleet.dispatch import FleetOperations
from ilacsim.sim.fleet.posts import LEAST_USEFUL_HOVER_S, Stage, Uav
from ilacsim.sim.fleet.sorties import Steps
from ilacsim.sim.operations.controller import ControlRoom, Evidence
from ilacsim.sim.operations.occasions import OccasionScheduler
from ilacsim.sim.operations.world import World
from ilacsim.sim.state import FleetStatus

if TYPE_CHECKING:
    import pandas as pd

_LOWEST_M, _SAME_PLACE_M, _MOST_ORDERS_AT_ONCE = 5.0, 0.01, 200
_PAUSE_S = 1.0
"""An order that moves nothing takes this long, so that a loop of such orders lets time pass."""
_ANCHORS_LAST_S = 10.0
"""While UAVs move, users are given their anchors anew at this interval."""
_STATES = ("launching", "flying", "flying", "hovering", "returning", "charging")
"""These are the names of a sortie's stages."""


class SteeredFleet(FleetOperations):
    """This fleet flies only on orders, and sends no relief. A UAV's radio is on from its take-off to its landing."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.settings.tether_m:
            raise InputError("fleet.tether_m", "a controller cannot fly tethered UAVs about", "Leave one of them out.")
        self.is_deploying = True
        self.written_off = set(self.scenario.lost_at_start())
        self.on_arrival: Callable[[Uav, bool], None] = lambda *_: None
        """This is told when a UAV has reached its target, or never will."""

    def dispatch(self) -> None:
        """Send nobody unasked."""

    def status(self) -> FleetStatus:
        """Return which UAVs serve, and whether the first orders are still being carried out."""
        return super().status()._replace(is_deploying=self.is_deploying)

    def named(self, name: str) -> Uav:
        """Return a UAV of the fleet. An unlimited fleet grows to hold it."""
        names = islice(uav_names(self.scenario), int(min(self.size, limits.UAVS.most)))
        if not isinstance(name, str) or name not in names:
            first = shortened(list(islice(uav_names(self.scenario), int(min(self.size, 4)))), 3) or "none"
            raise InputError("uav", f"the fleet has no UAV {name!r}", f"Give an id; it has {first}.")
        while not (uav := self.find(name)):
            self._new_uav()
        return uav

    def _why_not(self, uav: Uav, place_m: Position, target: Position) -> str | None:
        scenario, (x_m, y_m, height_m) = self.scenario, place_m
        if uav.lost:
            return "it does not answer"
        if uav.stage == Stage.OVER and not (uav.ready and self.depot.full_batteries(self.env.now)):
            return "it has no full battery yet"
        lowest_m = max(_LOWEST_M, scenario.terrain.clearance_m if scenario.terrain and scenario.has_terrain else 0)
        highest_m = highest_flight_m(scenario) - 3 * scenario.fleet.hover_jitter_m
        if not scenario.raised_zones:  # Those are in force only up to the scenario's own highest flight.
            highest_m = max(highest_m, scenario.fleet.ceiling_m)
        if not lowest_m <= height_m <= highest_m + 1e-6:
            return f"UAVs fly from {lowest_m:g} to {highest_m:g} m above the ground (fleet.altitudes_m, ceiling_m)"
        for other in self.uavs:
            if other is not uav and other.post and math.dist(other.post.position, target) < self.settings.separation_m:
                return f"that is within fleet.separation_m of where {other.name} was sent"
        place = self.router.airspace.bad_place(*place_m)
        if place or not self.router.ground.is_known(np.array(x_m), np.array(y_m)):
            return f"that is {place or 'off the terrain'}"
        return None

    def order(self, uav: Uav, place_m: Position, target: Position) -> str | None:
        """Send a UAV to a place, whose `target` has its elevation. If that cannot be done, return the reason."""
        if reason := self._why_not(uav, place_m, target):
            return reason
        post = self._new_post(target, "deploying")
        if self._prospect(uav, post)[1] < LEAST_USEFUL_HOVER_S:
            return "its battery would not bring it back"
        if uav.stage == Stage.BOOKED:
            self.bring_home(uav)
        (self._launch if uav.ready else self._assign)(uav, post)
        if uav.post is not post:
            return "no way there and home keeps clear of the other UAVs"
        self.on_arrival(uav, False)  # That is the answer to any earlier order.
        return None

    def bring_home(self, uav: Uav) -> None:
        """Take a UAV's order back. It flies home, or stays on the ground."""
        if uav.post and not uav.lost:
            self._reassign([uav])

    def write_off(self, uav: Uav) -> None:
        """Give up a UAV whose loss has been noticed."""
        self.written_off.add(uav.name)
        super().write_off(uav)

    def _sign_off(self, uav: Uav) -> None:
        super()._sign_off(uav)
        self.on_arrival(uav, False)

    def _switch_radio(self, uav: Uav, is_on: bool) -> None:
        self.announce_change()
        uav.serving = is_on

    def _take_off(self, uav: Uav) -> None:
        super()._take_off(uav)
        self._switch_radio(uav, True)

    def _take_over(self, uav: Uav) -> None:
        self.on_arrival(uav, True)

    def _turn_home(self, uav: Uav) -> None:
        super()._turn_home(uav)
        self._switch_radio(uav, True)

    def _land(self, uav: Uav) -> None:
        self._switch_radio(uav, False)
        super()._land(uav)


_ROOM: ContextVar["OwnController"] = ContextVar("room")
"""This is the control room whose user's code is running. A `Network` holds nothing, so it leads to no truth."""


def _room() -> "OwnController":
    if room := _ROOM.get(None):
        return room
    raise InputError("network", "was used outside its run", "Keep what you read from it inside the controller.")


def _frame(ids: Sequence[str], position_m: Floats, **columns: Any) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(position_m.T, pd.Index(ids, name="id"), ["x_m", "y_m", "z_m"], copy=True).assign(**columns)


class Network:
    """The network is what your own `controller` can see and command: no more than a control room could.

    Each data frame is a copy, as of the moment at which it is read, and is indexed by id. Positions are in metres,
    with `z_m` above the ground.

    Attributes
    ----------
    uavs : pandas.DataFrame
        `x_m`, `y_m` and `z_m` of each UAV's course, without its jitter; `battery_wh`; and its `state`, which is
        "ready", "launching", "flying", "hovering", "returning", "charging" (or swapping) or "lost". Without
        `fleet.size`, it holds only the UAVs up to the last one that was named in an order.
    reports : pandas.DataFrame
        Each user's latest reported `x_m`, `y_m` and `z_m`, their stated horizontal `error_m`, the report's `time_s`,
        and `is_fix`, which is false for a coarse position. Before the first report, the position is the one that the
        planner would get. A user who appears is missing until they have been noticed and heard.
    stations : pandas.DataFrame
        `x_m`, `y_m` and `z_m` of each station, and whether it `is_up`, as far as that has been noticed.

    Notes
    -----
    Failures show after ``controller.detection_delay_s``. Your ``env`` holds your own events alone, so it tells nothing
    of the future, and ``env.process`` starts further processes.

    Orders go through our traffic control. A UAV flies at the fleet's speed, first level and then up or down. It goes
    round zones and over terrain, and waits for others to pass. With ``fleet.acceleration_mps2``, it stops before each
    new leg. It turns home at its battery's reserve, or earlier if it is in the way of another's return, and no relief
    comes unless you send one. The Plan headline counts the orders that were refused.

    A UAV serves and is an anchor from take-off to landing. Users take the best cell in each occasion, and the best
    anchors every ten seconds. The checks use the bound of each moment's geometry. No plan predicts the accuracy of a
    run in the field profile, so there Theory can fail but cannot hold.

    The run's plan describes the orders of second 0, and service is judged from when those UAVs are due. The fleet is
    not sized, and missions cannot be exported.
    """

    @property
    def uavs(self) -> "pd.DataFrame":
        """Return each UAV's position, battery and state."""
        fleet, now_s = _room().fleet, _room().env.now
        fleet.find("")  # A limited fleet then has all its UAVs.
        position_m = np.array([uav.track.at(now_s).position for uav in fleet.uavs]).reshape(-1, 3).T
        battery_wh = [fleet.battery_wh(uav, now_s) for uav in fleet.uavs]
        states = ["ready" if uav.ready else _STATES[uav.stage] for uav in fleet.uavs]
        ids = [uav.name for uav in fleet.uavs]
        frame = _frame(ids, _room().ground.lowered_m(position_m), battery_wh=battery_wh, state=states)
        return frame.assign(state=frame["state"].mask(frame.index.isin(fleet.written_off), "lost"))

    @property
    def reports(self) -> "pd.DataFrame":
        """Return each user's latest report."""
        seen = _room().latest_reports()
        columns = {"error_m": np.hypot(*seen.error_m[:2]), "time_s": seen.time_s.clip(0), "is_fix": seen.is_fix}
        frame = _frame(_room().world.situation.user_ids, seen.position_m, **columns)
        return frame[_room().present & np.isfinite(seen.position_m[0])]

    @property
    def stations(self) -> "pd.DataFrame":
        """Return each station's position, and whether it is known to work."""
        believed = _room().world.situation
        return _frame(believed.station_ids, positions_m(believed.scenario.stations), is_up=_room().station_up)

    def fly(self, uav: str, position_m: ArrayLike) -> simpy.Event:
        """Launch a UAV or move it, in place of any earlier order. It then hovers until its battery turns it home.

        An order that would break the separation, a zone, the limits of height or the battery's reserve is refused,
        and events.csv says why.

        Parameters
        ----------
        uav : str
            The UAV's id: "uav1", "uav2" and so on, or that of a given UAV.
        position_m : array_like, shape (3,)
            East, north, and the height above the ground, in metres.

        Returns
        -------
        simpy.Event
            It fires with True on arrival. It fires with False a second after a refusal, or once the order is replaced
            or the UAV is known to be lost.
        """
        numbers = position_m.tolist() if hasattr(position_m, "tolist") else position_m  # A frame's row holds objects.
        x_m, y_m, z_m = checked_array(numbers, "position_m", (3,)).tolist()
        return _room().fly(uav, (x_m, y_m, z_m))

    def land(self, uav: str) -> None:
        """Send the UAV with this id home, where it gets a full battery and then waits for its next order."""
        _room().fleet.bring_home(_room().fleet.named(uav))


class OwnController(ControlRoom):
    """This control room is run by a user's own process."""

    def __init__(self, world: World, occasions: OccasionScheduler) -> None:
        super().__init__(world, occasions)
        assert isinstance(self.world.fleet, SteeredFleet)
        self.fleet, self.ground = self.world.fleet, self.world.scenario.ground
        self.fleet.on_arrival = self._answer
        self.orders = self.refused = 0
        self._own_env = simpy.Environment()
        self._awaited: dict[Uav, simpy.Event] = {}
        self._orders_now: Counter[Uav] = Counter()
        self._last_reason: dict[Uav, str | None] = {}

    def latest_reports(self) -> Evidence:
        """Return the latest that has been heard of each user."""
        self.occasions.flush()
        return self.register.latest(self._tracks_of)

    def fly(self, name: str, place_m: Position) -> simpy.Event:
        """Carry out `Network.fly`."""
        uav = self.fleet.named(name)
        self._orders_now[uav] += 1
        if self._orders_now[uav] > _MOST_ORDERS_AT_ONCE:
            cause = f"{name} gets orders without end at {self.env.now:g} s, so no time passes"
            raise InputError("network.fly", cause, "Let one process fly each UAV, and yield between its orders.")
        x_m, y_m, z_m = self.ground.lifted_m(np.array(place_m)).tolist()
        if uav.post and math.dist(uav.post.position, (x_m, y_m, z_m)) < _SAME_PLACE_M:
            return self._awaited.get(uav) or self._own_env.timeout(_PAUSE_S, True)
        self.orders += 1
        reason = self.fleet.order(uav, place_m, (x_m, y_m, z_m))
        if reason and reason != self._last_reason.get(uav):
            self.world.log(name, "refused", "to ({:.0f}, {:.0f}, {:.0f}) m: ".format(*place_m) + reason)
            if not self.refused:
                notes.warning("At %.0f s an order to %s was refused: %s. See events.csv.", self.env.now, name, reason)
        self._last_reason[uav] = reason
        if reason:
            self.refused += 1
            return self._own_env.timeout(_PAUSE_S, False)
        self._awaited[uav] = self._own_env.event()
        return self._awaited[uav]

    def _answer(self, uav: Uav, has_arrived: bool) -> None:
        if event := self._awaited.pop(uav, None):
            self._own_env.timeout(self.env.now - self._own_env.now, has_arrived).callbacks.append(event.trigger)
            if not self._woken.triggered:
                self._woken.succeed()

    def _catch_up(self) -> None:
        """Run the user's processes up to the world's time."""
        if self.env.now > self._own_env.now:
            self._orders_now.clear()
            self._own_env.run(until=self.env.now)
        while self._own_env.peek() <= self.env.now:
            self._own_env.step()

    def run(self, _: object) -> Steps:
        """Send any given UAVs on their way, and then follow the user's process. No plan is asked for."""
        hook = self.world.situation.hooks.controller
        assert hook
        for given in self.world.scenario.planner.fixed_uavs or ():
            self.fly(given.id, (given.x_m, given.y_m, given.z_m))
        context = copy_context()
        context.run(_ROOM.set, self)
        process = context.run(hook, self._own_env, Network())
        if not isinstance(process, Generator):
            advice = "Write a SimPy process: a function of (env, network) that yields events, such as network.fly(...)."
            raise hook.refusal(f"returned {type(process).__name__}, not a generator", advice)
        self._own_env.process(process)
        while True:
            self._woken = self.env.event()
            with hook.to_blame():
                context.run(self._catch_up)
            if not self.world.plans:
                self._adopt_the_first_orders()
            yield self._woken | self.env.timeout(self._own_env.peek() - self.env.now)

    def _adopt_the_first_orders(self) -> None:
        """The run's plan describes where the UAVs were sent in second 0. Service counts from when they are due."""
        scenario, fleet = self.world.scenario, self.fleet
        posts, power_w = [], {uav.id: uav.power_w for uav in scenario.planner.fixed_uavs or ()}
        for uav in fleet.uavs:
            if uav.post and uav.itinerary:
                x_m, y_m, z_m = self.ground.lowered_m(np.array(uav.post.position)).round(6).tolist()
                posts.append(FixedUav(id=uav.name, x_m=x_m, y_m=y_m, z_m=z_m, power_w=power_w.get(uav.name)))
                fleet.deployed_s = max(fleet.deployed_s, uav.itinerary.arrive_s)
        given = scenario.changed(planner={"fixed_uavs": tuple(posts)})
        self.world.adopt(plan_deployment(given, self.world.situation.hooks))
        self.world.log("controller", "plan", f"the first orders of your own controller: {len(posts)} UAVs")
        self.env.process(self._keep_anchors_current())

    def _keep_anchors_current(self) -> Steps:
        yield self.env.timeout(self.fleet.deployed_s)
        self.world.announce_change()
        self.fleet.is_deploying = False
        while True:
            before = [uav.track.at(self.env.now).position for uav in self.fleet.uavs]
            yield self.env.timeout(_ANCHORS_LAST_S)
            if before != [uav.track.at(self.env.now).position for uav in self.fleet.uavs]:
                self.world.announce_change()
