"""Queueing theory predicts the load of shared cells here.

The sessions under way at a user's position are binomial, and each takes R / C of the time, where R is its rate and C
the link's. Messages share what is left by processor sharing, and take size / (C (1 − ρ)) at a load ρ. Cells on one
channel are coupled, by a fixed point from zero. The distributions are combined over a fixed sample of instants, which
is the planner's own and shares nothing with a run.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrik

from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.model.radio.link_model import MeanLinks
from ilacsim.scenarios.model.radio.propagation import air_fading, ground_fading
from ilacsim.scenarios.model.radio.rates import uplink_rate_bps
from ilacsim.scenarios.model.radio.sharing import Traffic, activity, co_channel, message_bps, power_share, snr_per_gain
from ilacsim.scenarios.schema.settings import Radio

_SEED = 1918
_INSTANTS, _FEWEST_INSTANTS, _MOST_SAMPLES = 1024, 128, 40_000
_INSTANTS_OF_INTERFERENCE = 48
_MOST_ROUNDS = 25
_CAUTIOUS_QUANTILE = 0.9
_CAUTIOUS_FILL = 0.95
"""A quarter of an hour's mean load scatters by a few per cent, and a nearly full cell makes much of that."""
_HIGHEST_STEADY_LOAD = 0.95
_FADE_S, _MOST_FADES = 1.5, 4
"""A fade lasts about so long, and a message with a longer deadline is taken to average over up to so many."""
_NEVER = -100.0
"""A probability whose logarithm is below this counts as none. Far smaller ones are slow to compute."""
_ON_GROUND, _DIRECT, _SCATTERED = range(3)


class CellLinks(NamedTuple):
    """These are the links from each user to each cell, stations first. Every field has shape (cells, users)."""

    los_gain: Floats
    nlos_gain: Floats
    los_probability: Floats
    fading_in_los: Ints
    heard_gain: Floats
    """A user interferes with this mean gain."""

    @classmethod
    def of(
        cls,
        radio: Radio,
        ground_gain: Floats,
        heard_on_ground: Floats,
        air: MeanLinks,
        air_margin: Floats | float = 1.0,
    ) -> "CellLinks":
        """Join ground links, which have one state, and air links, of whose gain users count on `air_margin`."""
        in_los, in_nlos = (air_margin * (air.gain_at(share) if radio.fading else air.gain) for share in (1.0, 0.0))
        kind = np.where(air.terrain.blocked, _SCATTERED, _DIRECT)
        on_ground: tuple[Floats | Ints | float, ...] = ground_gain, ground_gain, 1.0, _ON_GROUND, heard_on_ground
        in_air: tuple[Floats | Ints | float, ...] = in_los, in_nlos, air.los_probability, kind, air.gain
        return cls._make(
            np.concatenate([np.broadcast_to(low, ground_gain.shape), np.broadcast_to(high, air.path_gain.shape)])
            for low, high in zip(on_ground, in_air, strict=True)
        )

    @property
    def mean_gain(self) -> Floats:
        """Return the gain averaged over line of sight and none."""
        return self.nlos_gain + self.los_probability * (self.los_gain - self.nlos_gain)


@dataclass(frozen=True)
class Demand:
    """A demand holds what is asked of the cells, and what they have."""

    radio: Radio
    traffic: Traffic
    priority: Floats
    links: CellLinks
    data_share: float
    routes: Floats
    """This is the share of each backhaul link that one bit/s from each cell takes; shape (links, cells)."""


class Forecast(NamedTuple):
    """A forecast holds what is expected of each cell, and of each user.

    Attributes
    ----------
    load : ndarray, shape (cells,)
        The mean share of the time in use, positioning included.
    load_variance_s : ndarray, shape (cells,)
        The variance of the load's mean over a span of time, times that span.
    asked_load : ndarray, shape (cells,)
        The load if there were time for everything. It may pass 1.
    backhaul_load : ndarray, shape (cells,)
        The load that is asked of the fullest link on the cell's path.
    carried_bps : ndarray, shape (cells,)
        The throughput, which is rough where the cell is full.
    interference : ndarray, shape (cells,)
        The interference power over the noise power.
    short_share : ndarray, shape (users,)
        The share of the time in which a session lacks its rate.
    late_share : ndarray, shape (users,)
        The share of the messages that are late, on the safe side. It is 0 without a deadline.
    slowdown : ndarray, shape (users,)
        A message's mean delay over its time alone. It is NaN where the cell is full now and then.
    """

    load: Floats
    load_variance_s: Floats
    asked_load: Floats
    backhaul_load: Floats
    carried_bps: Floats
    interference: Floats
    short_share: Floats
    late_share: Floats
    slowdown: Floats

    @property
    def pressure(self) -> Floats:
        """Return the larger of the loads that are asked of each cell and of its backhaul."""
        return np.maximum(self.asked_load, self.backhaul_load)


class _TrafficDraws(NamedTuple):
    """The draws of the traffic and the links have shape (instants, users)."""

    sessions: Floats
    with_one: Floats
    """Someone in a session finds this many sessions at their own position, their own included."""
    sight: Floats
    fade: Ints


@lru_cache(maxsize=8)
def _sample(traffic_bytes: bytes, dtype: np.dtype[np.void]) -> _TrafficDraws:
    traffic = np.frombuffer(traffic_bytes, dtype)
    instants = int(
        np.clip(_MOST_SAMPLES // max(len(traffic), 1) // _MOST_FADES * _MOST_FADES, _FEWEST_INSTANTS, _INSTANTS)
    )
    ordered = np.broadcast_to(np.arange(instants)[:, None], (4, instants, len(traffic)))
    others, first, sight, fade = np.random.default_rng(_SEED).permuted(ordered, axis=1)
    laws, law = np.unique([np.maximum(traffic["people"] - 1, 0), activity(traffic)], axis=1, return_inverse=True)
    shares = (np.arange(instants) + 0.5) / instants
    quantiles = np.nan_to_num(np.ceil(bdtrik(shares[:, None], *laws) - 1e-9))
    quantiles = np.where(laws[1] == 1, laws[0], np.clip(quantiles, 0, laws[0] * (laws[1] > 0)))
    others_sending = quantiles[others, law.ravel()]
    is_first_sending = (shares[first] < activity(traffic)) & (traffic["people"] > 0)
    return _TrafficDraws(others_sending + is_first_sending, others_sending + 1, shares[sight], fade)


@lru_cache(maxsize=16)
def _fades(radio: Radio, instants: int) -> Floats:
    kinds = ground_fading(radio), air_fading(radio, has_direct_path=True), air_fading(radio, has_direct_path=False)
    return np.array([fading.quantile((np.arange(instants) + 0.5) / instants) for fading in kinds])


def _by_cell(values: Floats, server: Ints, cells: int) -> Floats:
    """Sum values of shape (instants, users) over each cell's users, to shape (instants, cells)."""
    return values @ (server[:, None] == np.arange(cells))


class _SampledCells:
    """This is the sample of one assignment of users to cells. A user without a cell has no gain."""

    def __init__(self, demand: Demand, server: Ints, channel: Ints) -> None:
        self.demand, self.server, self.cells = demand, server, len(channel)
        self.sample = _sample(demand.traffic.tobytes(), demand.traffic.dtype)
        own = CellLinks._make(values[server, np.arange(len(server))] for values in demand.links)
        hears = co_channel(channel, server)
        power = power_share(demand.radio, demand.traffic, own.mean_gain, hears) * (server >= 0)
        self.coupling = hears * demand.links.heard_gain * power * snr_per_gain(demand.radio, demand.traffic)
        in_sight = self.sample.sight < own.los_probability
        fades = _fades(demand.radio, len(in_sight))[np.where(in_sight, own.fading_in_los, _SCATTERED), self.sample.fade]
        self.gain = np.where(in_sight, own.los_gain, own.nlos_gain) * fades * power

    def needs(self, interference: Floats, instants: int | None = None) -> tuple[Floats, Floats, Floats]:
        """Return each link's rate, and the shares of the time that one session and all its messages need."""
        traffic = self.demand.traffic
        rate_bps = uplink_rate_bps(self.demand.radio, self.gain[:instants] / (1 + interference[self.server]), traffic)
        s_per_bit = (rate_bps > 0) / np.maximum(rate_bps, 1e-300)
        return rate_bps, traffic["session_bps"] * s_per_bit, np.minimum(message_bps(traffic) * s_per_bit, 1)

    def interference(self, quantile: float | None) -> Floats:
        """Find the least fixed point of the interference, as a mean over the instants or as a quantile."""
        interference, instants = np.zeros(self.cells), _INSTANTS_OF_INTERFERENCE if quantile else _FEWEST_INSTANTS
        if not self.coupling.any():
            return interference
        is_member = (self.server[:, None] == np.arange(self.cells)).astype(float)
        for _ in range(_MOST_ROUNDS):
            _, session_need, message_need = self.needs(interference, instants)
            wanted = np.minimum(self.sample.sessions[:instants] * session_need + message_need, 1)
            full = np.maximum(wanted @ is_member / max(self.demand.data_share, 1e-9), 1)
            heard = (wanted / full[:, self.server]) @ self.coupling.T
            before = interference
            interference = np.quantile(heard, quantile, axis=0) if quantile else heard.mean(axis=0)
            if (np.abs(interference - before) < 0.02 * (1 + before)).all():
                break
        return interference


def _fair_load(sessions: Floats, need: Floats, group: Ints) -> Floats:
    """Return Σ sessions × min(need, the user's own need) over each user's group. Their session fits if this does."""
    instants, users = need.shape
    order = np.argsort(group + need / (1 + need) / 2, axis=1) + users * np.arange(instants)[:, None]
    count, need, in_order = sessions.take(order), need.take(order), np.sort(group)
    first, end = np.searchsorted(in_order, in_order), np.searchsorted(in_order, in_order, "right")
    time_so_far, count_so_far = np.zeros((2, instants, users + 1))
    np.cumsum(count * need, axis=1, out=time_so_far[:, 1:])
    np.cumsum(count, axis=1, out=count_so_far[:, 1:])
    load = np.empty(need.shape)
    load.put(order, time_so_far[:, 1:] - time_so_far[:, first] + need * (count_so_far[:, end] - count_so_far[:, 1:]))
    return load


def _ahead(sessions: Floats, messages: Floats) -> tuple[Floats, Floats]:
    """Return the load ahead of each priority's sessions, and of its messages. Priorities are on the last axis."""
    both = sessions + messages
    before = np.cumsum(both, axis=-1) - both
    return before, before + sessions


def _late_share(alone_s: Floats, left: Floats, work: Floats, deadline_s: Floats) -> Floats:
    """Return the share of late messages. One that finds n others takes n + 1 times as long, and n is geometric."""
    left = np.maximum(left, 1e-9)
    others_allowed = np.floor(np.minimum(deadline_s * left / alone_s, 1e6))
    exponent = others_allowed * np.log(np.clip(work / left, 1e-300, 1))
    return np.exp(np.maximum(exponent, _NEVER))


def _over_fades(values: Floats, deadline_s: Floats) -> Floats:
    """Average the values over as many instants as each user's deadline spans."""
    in_turn = values.reshape(-1, _MOST_FADES, values.shape[1])
    averaged = np.add.reduce([in_turn[:, fade] for fade in range(_MOST_FADES)])[:, None] / _MOST_FADES
    return np.where(deadline_s >= _MOST_FADES * _FADE_S, averaged, in_turn).reshape(values.shape)


class _Queues(NamedTuple):
    """These are the loads that each user finds in a cell or on a link; shape (instants, users)."""

    before_sessions: Floats
    before_messages: Floats
    messages: Floats
    """This is the load from messages of the user's own priority."""


class _SpareTime(NamedTuple):
    """These are the shares of the time that are left for each user's messages, and that their priority takes."""

    left: Floats
    work: Floats


def _in_the_cell(session_load: Floats, message_load: Floats, server: Ints, rank: Ints) -> _Queues:
    shape = server.max() + 2, rank.max() + 1
    group = (server + 1) * shape[1] + rank
    index = (np.arange(len(session_load))[:, None] * math.prod(shape) + group).ravel()
    sessions, messages = (
        np.bincount(index, load.ravel(), len(load) * math.prod(shape)).reshape(-1, *shape).astype(float)
        for load in (session_load, message_load)
    )
    return _Queues._make(values[:, server + 1, rank] for values in (*_ahead(sessions, messages), messages))


def _on_the_path(routes: Floats, session_bps: Floats, messages_bps: Floats, rank: Ints) -> _Queues:
    """Return the loads on the fullest link of each user's path.

    `routes` has shape (links, users). Sessions there share in proportion, as messages do.
    """
    queues = _Queues(*np.zeros((3, *session_bps.shape)))
    by_rank = rank[:, None] == np.arange(rank.max() + 1)
    for route in routes[routes.any(axis=1)]:
        sessions, messages = (rate_bps @ (route[:, None] * by_rank) for rate_bps in (session_bps, messages_bps))
        with_sessions = _ahead(sessions, messages)[1][:, rank]
        for worst, load in zip(queues, (with_sessions, with_sessions, messages[:, rank]), strict=True):
            np.maximum(worst, load * (route > 0), out=worst)
    return queues


def _sessions_fit(sampled: _SampledCells, need: Floats, room: Floats, rank: Ints) -> Bools:
    """Tell whether a user's session gets its share of the time, with `room` left by those of a higher priority."""
    sample = sampled.sample
    room = room - (sample.with_one - sample.sessions) * need
    fits: Bools = _by_cell(sample.sessions * need, sampled.server, sampled.cells)[:, sampled.server] <= room
    tight = ~(fits | (need == 0) | (sampled.server < 0)).all(axis=1)  # Only then does it matter who is served first.
    group = (sampled.server + 1) * (rank.max() + 1) + rank
    fits[tight] = _fair_load(sample.sessions[tight], need[tight], group) <= room[tight]
    return fits


def _share_past_the_deadline(
    traffic: Traffic, rate_bps: Floats, s_per_bit: Floats, cell: _SpareTime, path: _SpareTime
) -> Floats:
    """Return the share of each user's messages that are late, in their cell or on its path.

    A bit takes `s_per_bit` of the slowest link there.
    """
    has_one = np.isfinite(traffic["deadline_s"])
    if not has_one.any():
        return np.zeros(len(traffic))
    deadline_s, bits = np.where(has_one, traffic["deadline_s"], 0), np.maximum(traffic["message_bits"], 1)
    mean_bps, left, work = (_over_fades(values, deadline_s) for values in (rate_bps, *cell))
    late = _late_share(bits / np.maximum(mean_bps, 1e-9), left, work, deadline_s)
    if s_per_bit.any():
        late = np.maximum(late, _late_share(bits * s_per_bit + 1e-12, *path, deadline_s))
    return has_one * late.mean(axis=0)


def _load_variance_s(sampled: _SampledCells, load: Floats, rate_bps: Floats) -> Floats:
    """Return the field `load_variance_s`. Sessions and fades are slow, and messages come one by one."""
    traffic = sampled.demand.traffic
    turnover_s = activity(traffic) * traffic["idle_s"]
    slowest_s = max(turnover_s.max(), 2 * _FADE_S if sampled.demand.radio.fading else 0.0)
    alone_s = np.minimum(traffic["message_bits"] / np.maximum(rate_bps, 1), 1e3) * (rate_bps > 0)
    one_by_one_s = _by_cell(traffic["messages_per_s"] * (alone_s**2).mean(axis=0)[None], sampled.server, sampled.cells)
    return 2 * slowest_s * load.var(axis=0) + one_by_one_s[0]


def _carried_bps(demand: Demand, wanted: Floats, rate_bps: Floats, server: Ints, cells: int) -> Floats:
    fitting = demand.data_share / np.maximum(_by_cell(wanted, server, cells), max(demand.data_share, 1e-9))
    return (fitting * _by_cell(wanted * rate_bps, server, cells)).mean(axis=0)


def forecast(demand: Demand, server: Ints, channel: Ints, is_cautious: bool) -> Forecast:
    """Predict each cell's load, and how often each user is let down.

    Parameters
    ----------
    demand : Demand
        The users' traffic and links, and the time that positioning leaves for data.
    server : ndarray of int, shape (users,)
        Each user's cell, or −1 for none.
    channel : ndarray of int, shape (cells,)
        Each cell's channel. Cells on one channel interfere.
    is_cautious : bool
        Allows for a busier run than the mean: cells fill only to 95 %, and interference is at its 90th percentile.

    Returns
    -------
    Forecast
        The loads by cell, and the shares of misses by user. The module's docstring gives the model.
    """
    traffic, sampled = demand.traffic, _SampledCells(demand, server, channel)
    sample, rank = sampled.sample, np.unique(-demand.priority, return_inverse=True)[1]
    interference = sampled.interference(_CAUTIOUS_QUANTILE if is_cautious else None)
    rate_bps, session_need, message_need = sampled.needs(interference)
    session_load = np.minimum(sample.sessions * session_need, 1)
    cell = _in_the_cell(session_load, message_need, server, rank)
    routes, is_linked = demand.routes[:, server], rate_bps > 0
    session_bps = sample.sessions * np.minimum(traffic["session_bps"], rate_bps)
    path = _on_the_path(routes, session_bps, message_bps(traffic) * is_linked, rank)
    s_per_bit, one_more = routes.max(axis=0, initial=0), sample.with_one - sample.sessions

    fill = _CAUTIOUS_FILL if is_cautious else 1 + 1e-9
    fits = is_linked & _sessions_fit(sampled, session_need, fill * demand.data_share - cell.before_sessions, rank)
    fits &= path.before_sessions + one_more * traffic["session_bps"] * s_per_bit <= fill

    in_the_cell = _SpareTime(np.maximum(fill * demand.data_share - cell.before_messages, 0), cell.messages)
    on_the_path = _SpareTime(fill - path.before_messages, path.messages)
    free = in_the_cell.left - in_the_cell.work
    is_steady = ((free < 1 - _HIGHEST_STEADY_LOAD).mean(axis=0) < 0.004) & (s_per_bit == 0)

    asked = 1 - demand.data_share + _by_cell(session_load + message_need, server, len(channel))
    cell_bps = _by_cell(session_bps + message_bps(traffic), server, len(channel)).mean(axis=0)
    fullest_link = ((demand.routes @ cell_bps)[:, None] * (demand.routes > 0)).max(axis=0, initial=0)
    return Forecast(
        load=np.minimum(asked, 1).mean(axis=0),
        load_variance_s=_load_variance_s(sampled, np.minimum(asked, 1), rate_bps),
        asked_load=asked.mean(axis=0),
        backhaul_load=fullest_link,
        carried_bps=_carried_bps(demand, session_load + message_need, rate_bps, server, len(channel)),
        interference=interference,
        short_share=1 - fits.mean(axis=0),
        late_share=_share_past_the_deadline(traffic, rate_bps, s_per_bit, in_the_cell, on_the_path),
        slowdown=np.where(is_steady, (1 / np.maximum(free, 1 - _HIGHEST_STEADY_LOAD)).mean(axis=0), np.nan),
    )
