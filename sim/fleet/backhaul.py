"""The backhaul of a run follows the cells that are sending, wherever they are.

The graph follows the UAVs without their jitter, and the base is a node only if it is a gateway. The line between two
nodes is sampled every 2 m. A user stays with a cell that has no path only if no other is strong enough for their rate.
The controller cannot plan for someone who appears or moves where they are cut off.

Launches follow the chains from the gateways, beginning with the chain that serves the most users for each launch. A
relief takes over at a place from which the post's links hold, if it finds one. After a loss, a spare takes the same
post, and without a spare the others get a new plan.

On a link with a capacity, a session counts with the faster of its two directions. Without `backhaul.range_m`, the
capacity is that of each UAV's own link.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ilacsim.planner.plan import Plan
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.model.flight.airframe import Position
from ilacsim.scenarios.model.radio.sharing import NO_PATH, OUTSIDE, BackhaulModel, uplink_id
from ilacsim.scenarios.schema.scenario import Scenario


class LinkSpell(NamedTuple):
    """During a spell, a cell that is no gateway keeps one uplink. An empty `uplink` means that it has no path."""

    node: str
    uplink: str
    start_s: float
    end_s: float


class BackhaulWatch:
    """The watch works the backhaul's graph out again only when a cell has come, gone or moved."""

    def __init__(self, model: BackhaulModel, log: Callable[[str, str, str], None]) -> None:
        self._model, self._log = model, log
        self._seen: tuple[Sequence[str], bytes] | None = None
        self._has_path: tuple[bool, ...] = ()
        self._open: dict[str, LinkSpell] = {}
        self._over: list[LinkSpell] = []

    def has_path(self, now_s: float, cell_ids: Sequence[str], station_m: Floats, uav_m: Floats) -> tuple[bool, ...]:
        """Tell whether each of these cells has a backhaul path now, stations first."""
        if self._seen != (cell_ids, uav_m.tobytes()):
            self._seen = cell_ids, uav_m.tobytes()
            nodes = self._model.uplinks(station_m, uav_m).tolist()
            self._has_path = tuple(node != NO_PATH for node in nodes)
            pairs = zip(cell_ids, nodes, strict=True)
            self._record(now_s, {name: uplink_id(node, cell_ids) or "" for name, node in pairs if node != OUTSIDE})
        return self._has_path

    def _record(self, now_s: float, uplinks: dict[str, str]) -> None:
        for name, spell in list(self._open.items()):
            uplink = uplinks.get(name)
            if uplink != spell.uplink:
                self._over.append(self._open.pop(name)._replace(end_s=now_s))
                if uplink is not None and not (uplink and spell.uplink):
                    self._log(name, "path_found" if uplink else "path_lost", f"through {uplink}" if uplink else "")
        for name, uplink in uplinks.items():
            self._open.setdefault(name, LinkSpell(name, uplink, now_s, now_s))

    def spells(self, now_s: float) -> list[LinkSpell]:
        """Return the spells in order of their starts. Those that are still open end now."""
        every = [*self._over, *(spell._replace(end_s=now_s) for spell in self._open.values())]
        return sorted((spell for spell in every if spell.end_s > spell.start_s), key=lambda spell: spell.start_s)


def link_keepers(scenario: Scenario, plan: Plan) -> list[Callable[[Position], bool]]:
    """Return for each post a test of whether its planned links would hold from another position."""
    model = BackhaulModel.of(scenario)
    if model is None or plan.backhaul is None:
        return [lambda _: True] * len(plan.uavs)
    place_m, pairs = plan.node_positions_m(scenario), [(link.node, link.uplink) for link in plan.backhaul.links]

    def keeper(name: str) -> Callable[[Position], bool]:
        partners = [each for pair in pairs if name in pair for each in pair if each != name]
        partner_m = scenario.ground.lifted_m(np.array([place_m[partner] for partner in partners]).reshape(-1, 3).T)
        return lambda position: bool(model.linked(partner_m, np.array(position)[:, None]).all())

    return [keeper(uav.id) for uav in plan.uavs]
