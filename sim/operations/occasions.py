"""The positioning occasions. SimPy says when each happens; arrays compute many of them in one go.

Occasions wait in a queue while nothing changes, and are computed just before something does.
"""

from collections.abc import Callable

import numpy as np

from scenarios.arrays import Ints
from sim import streams
from sim.operations.fleet import Steps
from sim.operations.world import World
from sim.radio.association import Association, PlannedAssociation, assign_patterns, associate
from sim.radio.batch import Batch
from sim.radio.channel import Channel
from sim.radio.measuring import channel_instants, estimate_positions, measure
from sim.radio.predictions import predict
from sim.radio.scene import occasion_times_s, set_scene
from sim.radio.uplink import best_cells, sample_uplinks
from sim.signal.pattern import Pattern
from sim.signal.receiver import Receiver

QUEUED, IDLE = -1, -2
"""What `carriers` holds for a user without one."""

_BATCH_LINKS = 130_000
_MOVING_OCCASIONS = 32
_AFTER_EVENTS_S = 1e-6


class OccasionScheduler:
    """Hands every occasion's results to its listeners, in order of time and user."""

    def __init__(self, world: World) -> None:
        self.world, self.scenario = world, world.situation.scenario
        self.channel = Channel(self.scenario, world.situation.links.model)
        self.listeners: list[Callable[[Batch], None]] = []
        self.carriers: Ints | None = None
        """With a carrier limit: the anchor on which each user holds one."""
        self._user_keys = streams.entity_keys(self.scenario.seed, "user", world.situation.user_ids)
        self._waiting: list[int] = []
        self._held: list[Ints] = []
        self._association: Association | None = None
        self._planned: tuple[int, PlannedAssociation] | None = None
        self._patterns: list[Pattern] = []
        self._receiver: Receiver | None = None
        world.watchers.append(self._forget)

    def run(self) -> Steps:
        """An occasion comes after the events of the same moment."""
        env, mobility, everyone = self.world.env, self.world.mobility, np.arange(len(self._user_keys))
        span_s = _MOVING_OCCASIONS * self.scenario.positioning.period_s
        for occasion in range(self.scenario.occasion_count):
            time_s = float(occasion_times_s(self.scenario, np.array(occasion)))
            yield env.timeout(max(time_s + _AFTER_EVENTS_S - env.now, 0))
            if (
                mobility.paths
                and occasion % _MOVING_OCCASIONS == 0
                and mobility.may_move(everyone, time_s - span_s, time_s).any()
            ):
                self.world.before_change()
            self._waiting.append(occasion)
            if self.carriers is not None:
                self._held.append(self.carriers.copy())
            if (len(self._waiting) + 1) * self._occasion_size(self.association) > _BATCH_LINKS:
                self.flush()

    @property
    def association(self) -> Association:
        """The association now in force."""
        if self._association is None:
            world = self.world
            if self._planned is None or self._planned[0] != len(world.plans):
                self._planned = len(world.plans), PlannedAssociation.of(world.plans[-1], world.situation)
            self._association = associate(world, self._planned[1], world.env.now)
            self._patterns = assign_patterns(world, self._association, world.env.now)
            self._receiver = Receiver(self._patterns) if self._patterns else None
        return self._association

    def _forget(self) -> None:
        self.flush()
        self._association = None

    def _occasion_size(self, association: Association) -> float:
        """Roughly the memory that an occasion takes, in links."""
        links = max(
            len(association.anchors), len(association.live) // (3 if self.scenario.positioning.interference else 12), 4
        )
        work = channel_instants(self.scenario) * (1 + len(self.channel.tap_powers) / 8)
        return max(len(association.users), 1) * links * work

    def flush(self) -> None:
        """Compute the occasions that wait."""
        occasions, held = np.array(self._waiting), self._held
        self._waiting, self._held = [], []
        if not occasions.size:
            return
        association = self.association
        users = len(association.users)
        # Only an occasion that is too large on its own is split by users, so rows stay in order.
        step = max(1, int(users * min(1, _BATCH_LINKS / self._occasion_size(association))))
        for start in range(0, users, step):
            batch = self._compute(association.take(slice(start, start + step)), occasions, held)
            for listener in self.listeners:
                listener(batch)

    def _compute(self, association: Association, occasions: Ints, held: list[Ints]) -> Batch:
        world, scenario, channel, anchors = self.world, self.scenario, self.channel, association.anchors
        scene = set_scene(world, channel, association, self._user_keys, occasions)
        toas = measure(scenario, channel, scene, self._patterns, self._receiver)
        fixes = estimate_positions(
            scenario,
            np.where(toas.heard, toas.toa_s, np.nan),
            toas.variance_s2,
            anchors < association.stations,
            scene.reported_m[..., anchors],
            toas.prior_m,
        )
        server, station = best_cells(world.situation.links, scene)
        carriers = np.array(held)[:, association.users] if held else np.zeros_like(server)
        if held:
            server = np.where(np.isin(carriers, association.live), np.searchsorted(association.live, carriers), -1)
        ids = world.anchor_ids
        return Batch(
            scene,
            [ids[anchor] for anchor in association.live],
            world.situation.needs[:, association.users],
            world.mobility.may_move(association.users, 0, scene.times_s[-1]),
            toas,
            fixes,
            predict(world.situation.links, scene, toas, self._patterns),
            sample_uplinks(world.situation.links, channel, scene, server),
            sample_uplinks(world.situation.links, channel, scene, station),
            idle=carriers == IDLE,
            queued=carriers == QUEUED,
        )
