"""A plan is made of these records, and stored as plan.json."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic import BaseModel, ConfigDict, PrivateAttr

from ilacsim.planner.evaluation.unserved import Details, UnservedCause
from ilacsim.scenarios import limits
from ilacsim.scenarios.arrays import Floats
from ilacsim.scenarios.display import Displayed
from ilacsim.scenarios.errors import InputError, check_format
from ilacsim.scenarios.hooks import NO_HOOKS, Hooks
from ilacsim.scenarios.model.flight.airspace import Airspace
from ilacsim.scenarios.model.radio.sharing import BASE_ID
from ilacsim.scenarios.read.text import parse_json, read_text
from ilacsim.scenarios.schema.keys import validated
from ilacsim.scenarios.schema.migration import migrate_plan
from ilacsim.scenarios.schema.scenario import Scenario, positions_m
from ilacsim.scenarios.schema.settings import FixedUav, Id

if TYPE_CHECKING:
    import pandas as pd

PLAN_FORMAT = 2
PROMISES = ("promised_opt_d", "promised_horizontal_rmse_m", "promised_vertical_rmse_m")
AS_PLANNED = "as planned"


class _Record(BaseModel):
    """Only positions are needed to fly a plan, so everything else may be left out of one written by hand."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Binding(_Record):
    """A UAV is bound by the requirement that would break first if it drifted.

    Attributes
    ----------
    user, requirement
        Whose requirement it is, and its scenario key.
    margin_m
        How far the UAV can drift. There is none where several UAVs meet the requirement together.
    """

    user: str
    requirement: str
    margin_m: float | None = None


class PlannedUav(FixedUav):
    """A planned UAV has a hover position, and a role there.

    Attributes
    ----------
    id, x_m, y_m, z_m, elevation_m, lat_deg, lon_deg
        The UAV's name and its hover position.
    power_w
        Its own power, if it was given one.
    binding
        The requirement that would break first if it drifted.
    role
        `relay` if nobody would miss it were backhaul free, and otherwise `service`. A relay still serves users and is
        an anchor.
    uplink
        The next node on its path of fewest hops: a UAV, a mast or `base`. There is none with free backhaul, or without
        a path.
    """

    model_config = ConfigDict(extra="ignore")

    elevation_m: float | None = None
    lat_deg: float | None = None
    lon_deg: float | None = None
    binding: Binding | None = None
    role: Literal["service", "relay"] = "service"
    uplink: str | None = None


class Link(_Record):
    """A backhaul link joins a node to the next one on its path.

    Attributes
    ----------
    node, uplink, length_m
        The two ends of the link, and its length.
    users, load_bps
        The users behind it, and the sum of the rates that they asked for, or in shared cells of their mean rates.
    """

    node: str
    uplink: str
    length_m: float
    users: int
    load_bps: float


class SinglePoint(_Record):
    """A single point of failure is a node whose loss leaves other cells without a path.

    Attributes
    ----------
    node, cells
        The node, and the cells that its loss leaves without a path.
    users_cut_off, own_users
        How many users of those cells, and of the node's own cell, then get their rate nowhere.
    repair_s
        The time until a spare from the base is on station. There is none for a mast or the base.
    """

    node: str
    cells: tuple[str, ...]
    users_cut_off: int
    own_users: int
    repair_s: float | None = None


class BackhaulPlan(_Record):
    """The backhaul is how the cells reach the outside.

    Attributes
    ----------
    links, single_points
        The links that are in use, and the single points of failure.
    """

    links: tuple[Link, ...] = ()
    single_points: tuple[SinglePoint, ...] = ()


class UserPlan(_Record):
    """A user's plan holds their server, anchors and predictions. An RMSE of None means that no fix is possible.

    Attributes
    ----------
    id, x_m, y_m, z_m, elevation_m, lat_deg, lon_deg
        The user's name, and the position that was planned for.
    server, anchors
        The cell that carries the user's data, and the anchors of the user's fix.
    rate_bps, opt_d, horizontal_rmse_m, vertical_rmse_m
        What theory expects for the user.
    promised_opt_d, promised_horizontal_rmse_m, promised_vertical_rmse_m
        Where [accuracies are predicted](planner.md#predictions-and-promises), these must meet the requirements. They
        hold for 95 % of the draws of the shadowing.
    caveat
        Why a real estimator may not reach the bounds.
    rate_caveat
        Why the rate will be missed more often than is tolerated, although the mean gain gives it.
    share_short, share_late
        In shared cells, the predicted shares of time short of the rate, and of messages past the deadline.
    chance
        The chance of being served, for a user who counts towards `planner.served_share` and has no promise.
    """

    id: Id
    x_m: float | None = None
    y_m: float | None = None
    z_m: float | None = None
    elevation_m: float | None = None
    lat_deg: float | None = None
    lon_deg: float | None = None
    server: str | None = None
    anchors: tuple[str, ...] = ()
    rate_bps: float = 0.0
    opt_d: float = 0.0
    horizontal_rmse_m: float | None = None
    vertical_rmse_m: float | None = None
    promised_opt_d: float | None = None
    promised_horizontal_rmse_m: float | None = None
    promised_vertical_rmse_m: float | None = None
    caveat: str | None = None
    rate_caveat: str | None = None
    share_short: float | None = None
    share_late: float | None = None
    chance: float | None = None


class Unserved(_Record):
    """This records a requirement that the plan does not meet.

    Attributes
    ----------
    user, requirement
        Whose requirement it is, and its scenario key.
    required, planned, best_attainable
        The value that was asked for, the one that the plan gives, and the best that could be had.
    cause, details
        A code such as `fleet_too_small`, `battery` or `no_fly`, and the figures that go with it.
    reason
        The same in words for a specialist. The words may change, so programs should test the cause.
    is_implied
        Whether the user asked for no rate, but needs a cell to send positions or messages out.
    is_tolerated
        Whether the plan reaches its `planner.served_share` without this user.
    """

    user: str
    requirement: str
    is_implied: bool = False
    is_tolerated: bool = False
    cause: UnservedCause = UnservedCause.UNKNOWN
    details: Details = {}
    reason: str
    required: float | None = None
    planned: float | None = None
    best_attainable: float | None = None


class CellPlan(_Record):
    """A shared cell has a channel, and a predicted load.

    Attributes
    ----------
    id, channel, people
        The cell, its channel, and the people whom it serves.
    load, downlink_load
        The shares of the uplink and of the downlink in use, positioning included.
    connections
        The mean number of connections in use.
    """

    id: str
    channel: int
    people: int = 0
    load: float = 0.0
    downlink_load: float | None = None
    connections: float | None = None


class Overload(_Record):
    """An overload counts the cells that are planned without sharing, and could not carry their users.

    Attributes
    ----------
    cells
        The number of cells whose users one channel would not carry.
    spectrum_hz, positioning_share
        The spectrum that the busiest cell would need, and the share of its time that positioning takes.
    """

    cells: int
    spectrum_hz: float
    positioning_share: float


class AreaPlan(_Record):
    """The plan meets every requirement in the promised share of a service area.

    Attributes
    ----------
    name, size_m2, promised_share
        The area's name, its size, and [that share](planner.md#service-areas) of it.
    """

    name: str
    size_m2: float
    promised_share: float


class Safeguard(_Record):
    """A safeguard keeps the promises in one world of `planner.also_in`, or under `planner.survive`, at a cost.

    Attributes
    ----------
    name, users_kept
        The safeguard, and the number of users whose promises it keeps.
    more_uavs
        How many UAVs more than `uavs_unguarded` this safeguard alone takes.
    """

    name: str
    more_uavs: int
    users_kept: int


class Risk(_Record):
    """A risk is what predictions alone expect of the plan in a world that it was not made for, or after a loss.

    Attributes
    ----------
    world, users_served
        The name of the world or the loss, and the users who are expected to be served.
    kind, node
        `as_planned`; `world`; or `loss`, with the mast or UAV that is lost.
    condition, question
        Plain words for how a world differs, which follow "if", and for how to tell, which follow "Find out".
    """

    world: str
    users_served: int
    kind: Literal["as_planned", "world", "loss"] = "world"
    node: str | None = None
    condition: str = ""
    question: str = ""


class _Fleet(_Record):
    """These fields say whom some UAVs in the air serve."""

    uavs: int
    users_served: int
    people_served: int


class SmallerFleet(_Fleet):
    """A smaller fleet is the best layout that was found with fewer UAVs. Test places are not among its users.

    Attributes
    ----------
    uavs, users_served, people_served
        The UAVs in the air, and the users and people whom they serve in full.
    users_unlocated, people_unlocated
        Those who would get their rate, and lack only their position.
    lacking
        How many of the plan's served users would lack `signal`, `backhaul`, `position` or a `safeguard`; or in a shared
        cell `capacity`, which is air time, `spectrum` or `connections`.
    """

    users_unlocated: int = 0
    people_unlocated: int = 0
    lacking: dict[str, int] = {}


class GivenFleet(_Fleet):
    """A fleet that cannot give everything keeps this up. Test places are not among its users.

    Attributes
    ----------
    more_uavs
        How many UAVs the fleet has beyond `fleet.size`. Its batteries are the same.
    uavs, users_served, people_served
        The UAVs in the air, and the users and people whom they serve in full.
    users_unlocated, people_unlocated
        Those who get their calls or data through, and lack only their position.
    """

    more_uavs: int
    users_unlocated: int
    people_unlocated: int


class ExpectedShare(_Record):
    """So many UAVs in the air are expected to serve this share of the people.

    Attributes
    ----------
    uavs, share
        The UAVs in the air, and the share of the people.
    horizontal_rmse_m
        Where this is set, the share is that of the people who are located so closely.
    """

    uavs: int
    share: float
    horizontal_rmse_m: float | None = None


class WithAllAnchors(_Fleet):
    """A plan would give this if each fix held all anchors, where that serves more users than one UAV in a fix.

    Attributes
    ----------
    uavs, users_served, people_served
        The UAVs of that plan, and the users and people whom they serve.
    """


@dataclass
class PlanSource:
    """A source is what a plan was made for or where it was read, so that it can show itself. It is not stored."""

    scenario: Scenario | None = field(default=None, compare=False)
    hooks: Hooks = field(default=NO_HOOKS, compare=False)
    folder: Path | None = field(default=None, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the folder, as a terrain is large and a user's function may not pickle."""
        return PlanSource, (None, NO_HOOKS, self.folder)


class Plan(_Record, Displayed):
    """A plan says where the UAVs hover, and what theory expects of that. Its fields are the keys of plan.json.

    Only `uavs` is needed to fly a plan. `plot()` and `figures()` draw it.

    Attributes
    ----------
    format : int
        The version of plan.json's format.
    scenario : str
        The name of the scenario that it was made for.
    time_s : float
        When in a run it was made, in seconds.
    method, regions, anchors : str
        How it was made; see the scenario's keys of these names under ``[planner]``.
    uavs : tuple of PlannedUav
        Each UAV's `id`, and its `x_m`, `y_m` and height above the ground `z_m` in metres.
    users : tuple of UserPlan
        Each user's server and anchors, and the predicted rate in bit/s, opt-D in m⁻⁶ and RMSEs in metres.
    unserved : tuple of Unserved
        The requirements that are not met, each with its `cause` and `reason`.
    uavs_needed : int
        The UAVs for every attainable requirement, which are more than `uavs` where the fleet is too small.
    lower_bound, gap : int
        No plan on this grid meets the attainable requirements with fewer UAVs than the bound. The gap is how many of
        `uavs_needed` might be needless, so 0 proves the optimum.
    cut_short : bool
        Whether the user's time limit stopped the search or the proof.
    served_by_uavs : tuple of int or None
        The users served in full by the best layout found with 0, 1, 2, ... UAVs; None where that was not tried.
    smaller_fleets : tuple of SmallerFleet
        What is served and lacking with no UAV, and with the most that were tried short of the plan's.
    given_fleets : tuple of GivenFleet
        Where the fleet is too small: what it keeps up, and what one and two more UAVs would.
    hooks : dict of str to str
        The names of the user's own functions that it was made with, by argument.
    notes : tuple of str
        What its owner should know of how it was made.
    users_with_collisions : int
        The users who hear more anchors than there are patterns, and whose bound leaves the collisions out.
    service_areas, backhaul, cells, overload
        What is promised of each area, link and shared cell, where the scenario has them.
    uavs_unguarded, safeguards
        The UAVs needed without ``planner.also_in`` and ``planner.survive``, and what each of those adds.
    risks : tuple of Risk
        The users expected to be served as planned, and then in other worlds and after each loss, the worst first.
    served_share : float or None
        With ``planner.served_share``, the share of the people who are expected to be served.
    with_more_uavs, with_positions : ExpectedShare or None
        What it takes to reach more of the rest; and where nobody asks for a position, to locate everyone too.
    with_all_anchors : WithAllAnchors or None
        What ``planner.anchors = "all"`` would give, where it serves more users.

    Notes
    -----
    ``plot(name)`` draws ``map``, ``regions``, ``coverage``, ``served_by_uavs``, and on terrain ``routes``. A plan.json
    that is loaded away from its folder has only a bare ``map``.

    Beyond 24 UAVs or 100 users, `served_by_uavs` is tried at up to eleven sizes. Replans and given positions have no
    such curve. The Plan headline gives `lower_bound` only if that is within one UAV or a fifth of the plan.
    """

    format: Literal[2] = 2
    scenario: str = ""
    time_s: float = 0.0
    method: str = "given"
    regions: str = "exact"
    anchors: Literal["one-uav", "all"] = "one-uav"
    uavs: tuple[PlannedUav, ...]
    lower_bound: int = 0
    uavs_needed: int = 0
    gap: int = 0
    served_by_uavs: tuple[int | None, ...] = ()
    smaller_fleets: tuple[SmallerFleet, ...] = ()
    given_fleets: tuple[GivenFleet, ...] = ()
    cut_short: bool = False
    hooks: dict[str, str] = {}
    notes: tuple[str, ...] = ()
    users_with_collisions: int = 0
    unserved: tuple[Unserved, ...] = ()
    service_areas: tuple[AreaPlan, ...] = ()
    backhaul: BackhaulPlan | None = None
    cells: tuple[CellPlan, ...] = ()
    overload: Overload | None = None
    uavs_unguarded: int | None = None
    safeguards: tuple[Safeguard, ...] = ()
    risks: tuple[Risk, ...] = ()
    served_share: float | None = None
    with_more_uavs: ExpectedShare | None = None
    with_positions: ExpectedShare | None = None
    with_all_anchors: WithAllAnchors | None = None
    users: tuple[UserPlan, ...] = ()
    _source: PlanSource = PrivateAttr(default_factory=PlanSource)

    def __repr__(self) -> str:
        unserved = len({miss.user for miss in self.unserved})
        return f"<Plan for {self.scenario!r}: uavs={len(self.uavs)}, users={len(self.users)}, {unserved=}>"

    @property
    def source(self) -> PlanSource:
        """Return the plan's source, which is empty unless the plan was loaded or handed to a user."""
        return self._source

    def with_source(self, source: PlanSource) -> "Plan":
        """Return an equal plan that has this source."""
        copy = self.model_copy()
        copy._source = source
        return copy

    @property
    def uav_m(self) -> Floats:
        """Return the hover positions in metres, shape (UAVs, 3): east, north and height above the ground."""
        return positions_m(self.uavs).T

    @property
    def shortfalls(self) -> list[Unserved]:
        """Return the requirements that are not met, and that no share of the people makes up for."""
        return [miss for miss in self.unserved if not miss.is_tolerated]

    @property
    def fleet_too_small(self) -> bool:
        """Tell whether someone goes unserved only because the fleet cannot keep more UAVs in the air."""
        return any(miss.cause == UnservedCause.FLEET_TOO_SMALL for miss in self.unserved)

    def node_positions_m(self, scenario: Scenario) -> dict[str, tuple[float, float, float]]:
        """Return where the base's antenna, the stations and the UAVs are by id, with heights above the ground."""
        cells: list[Any] = [*scenario.stations, *self.uavs]
        base_m = (*Airspace(scenario).base_m, scenario.backhaul.base_height_m)
        return {BASE_ID: base_m} | {cell.id: (cell.x_m, cell.y_m, cell.z_m) for cell in cells}

    def fixed_in(self, scenario: Scenario) -> Scenario:
        """Return the scenario with these UAVs as its given ones, unchecked."""
        fixed = tuple(FixedUav(**uav.model_dump(include=set(FixedUav.model_fields))) for uav in self.uavs)
        return scenario.changed(planner={"fixed_uavs": fixed})

    def with_uav_ids(self, new_ids: dict[str, str]) -> "Plan":
        """Return the same plan with some UAVs renamed."""

        def new(value: Any) -> Any:
            return tuple(map(new, value)) if isinstance(value, tuple) else new_ids.get(value, value)

        def renamed(records: Sequence[BaseModel], *keys: str) -> Any:
            return tuple(each.model_copy(update={key: new(getattr(each, key)) for key in keys}) for each in records)

        changes = {
            "uavs": renamed(self.uavs, "id", "uplink"),
            "users": renamed(self.users, "server", "anchors"),
            "cells": renamed(self.cells, "id"),
        }
        if self.backhaul:
            links = renamed(self.backhaul.links, "node", "uplink")
            points = renamed(self.backhaul.single_points, "node", "cells")
            changes["backhaul"] = BackhaulPlan(links=links, single_points=points)
        return self.model_copy(update=changes)

    @property
    def uavs_frame(self) -> "pd.DataFrame":
        """Return a data frame with a row for each UAV. What binds it is in the `binding_` columns."""
        places = _frame(PlannedUav, self.uavs).drop(columns="binding")
        return places.join(_frame(Binding, [uav.binding for uav in self.uavs]).add_prefix("binding_"))

    @property
    def users_frame(self) -> "pd.DataFrame":
        """Return a data frame with a row for each user, with the predictions."""
        return _frame(UserPlan, self.users)

    @property
    def unserved_frame(self) -> "pd.DataFrame":
        """Return a data frame with a row for each requirement that the plan does not meet."""
        return _frame(Unserved, self.unserved)

    def to_json(self) -> str:
        """Return the text of plan.json."""
        return self.model_dump_json(indent=1) + "\n"


def _frame(kind: type[BaseModel], records: Sequence[BaseModel | None]) -> "pd.DataFrame":
    """Return records as a data frame, which has its columns even without rows, and NaN for a missing number."""
    import pandas as pd

    frame = pd.DataFrame([dict(record or ()) for record in records], columns=list(kind.model_fields))
    return frame.astype({name: float for name, key in kind.model_fields.items() if key.annotation == float | None})


def load_plan(path: str | PathLike[str]) -> Plan:
    """Open a stored plan.

    Parameters
    ----------
    path : path
        A plan.json of this release or an earlier one, or a folder that holds one.

    Returns
    -------
    Plan
    """
    file = Path(path) / "plan.json" if Path(path).is_dir() else Path(path)
    data: Any = parse_json(read_text(file), str(file))
    if not isinstance(data, dict):
        raise InputError(str(file), "is not a plan", "Make one with `ilacsim plan`.")
    if check_format(str(file), data.pop("format", None), PLAN_FORMAT) < PLAN_FORMAT:
        migrate_plan(data)
    if isinstance(data.get("uavs"), list):
        limits.UAVS.check(len(data["uavs"]), f"{file}: uavs")
    return validated(Plan, data, str(file)).with_source(PlanSource(folder=file.parent.absolute()))
