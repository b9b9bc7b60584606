"""The timeline carries out the scenario's events."""

from scenarios.errors import InputError, did_you_mean
from scenarios.schema.places import Event
from sim.fleet.sorties import Steps
from sim.operations.controller import ReplanningController
from sim.operations.world import World


class Timeline:
    """Events of the same moment happen in the order of the file."""

    def __init__(self, world: World, controller: ReplanningController) -> None:
        self.world = world
        self.controller = controller
        self.env = world.env
        stations = enumerate(world.scenario.stations)
        self._station = {name: number for number, station in stations for name in (station.id, *station.sectors)}
        self._user = {name: number for number, name in enumerate(world.situation.user_ids)}
        self._reporting_until_s = -1.0

    def run(self) -> Steps:
        """Wait for each event and carry it out."""
        for number, event in sorted(enumerate(self.world.scenario.events, start=1), key=lambda pair: pair[1].at_s):
            yield self.env.timeout(max(event.at_s - self.env.now, 0))
            self.world.announce_change()
            if event.type == "user_moves":
                self._start_moving(event)
            elif event.at_s == 0:
                self._log_the_start(event)
            elif event.type == "uav_down":
                self._lose_uav(event, number)
            else:
                self._switch(event)

    def _log_the_start(self, event: Event) -> None:
        """The world, the controller and the first plan already start from such an event."""
        is_a_station = event.type.startswith("station")
        name = self.world.situation.station_ids[self._station[event.id]] if is_a_station else event.id
        self.world.log(name, event.type, "known to the first plan")

    def _switch(self, event: Event) -> None:
        world, controller = self.world, self.controller
        if event.type.startswith("station"):
            number = self._station[event.id]
            name = world.situation.station_ids[number]
            truth, switch, picture = world.station_up, world.set_station_up, controller.station_up
        else:
            number = self._user[event.id]
            name = event.id
            truth, switch, picture = world.present, world.set_present, controller.present
        state = event.type in ("station_up", "user_appears")
        if truth[number] == state:
            world.log(name, "ignored", f"{event.type} changes nothing")
            return
        switch(number, state)
        world.log(name, event.type, "" if name == event.id else f"the mast of sector {event.id}")

        def learn() -> str:
            picture[number] = state
            world.log("controller", "detected", f"{event.type} {name}")
            return {"user_appears": "user_appeared", "user_leaves": "user_left"}.get(event.type, event.type)

        controller.notice(learn)

    def _lose_uav(self, event: Event, number: int) -> None:
        world = self.world
        controller = self.controller
        fleet = self.world.fleet
        uav = fleet.find(event.id)
        if uav is None:
            raise InputError(
                f"{world.scenario.source}: events[{number}].id",
                f"there is no UAV {event.id!r} at {event.at_s:g} s",
                did_you_mean("", [other.name for other in fleet.uavs]) + " Spares exist once fleet.size is set.",
            )
        if uav.lost:
            world.log(uav.name, "ignored", "uav_down changes nothing")
            return
        fleet.lose(uav)
        world.log(uav.name, "uav_down", "in the air" if uav.airborne else "on the ground")

        def learn() -> str | None:
            controller.losses += 1
            world.log("controller", "detected", f"uav_down {uav.name}")
            fleet.write_off(uav)
            return "uav_lost" if fleet.size - controller.losses < len(fleet.posts) else None

        controller.notice(learn)

    def _start_moving(self, event: Event) -> None:
        self.world.log(event.id, "user_moves", f"{len(event.waypoints_m or ())} waypoints")
        already = self._reporting_until_s >= self.env.now
        path_end_s = float(self.world.mobility.paths[self._user[event.id]][0, -1])
        # One report after the last step tells the controller that the user has stopped.
        self._reporting_until_s = max(
            self._reporting_until_s, path_end_s + 2 * self.controller.settings.report_period_s
        )
        if not already:
            self.env.process(self._report())

    def _report(self) -> Steps:
        """While anyone moves, users send their latest fix or coarse position at intervals."""
        while self.env.now <= self._reporting_until_s:
            yield self.env.timeout(self.controller.settings.report_period_s)
            self.controller.notice(lambda: "user_moved")
