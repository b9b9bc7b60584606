"""Queueing theory predicts the load of shared cells here.

The sessions under way at a user's position are binomial, and each takes the shares of the uplink and of the downlink
that its rates need. Messages share what is left of the uplink by processor sharing: at a load ρ, one gets the rate that
a share of 1 − ρ gives. Cells on one channel are coupled, by a fixed point from zero. The distributions are combined
over a fixed sample of instants, which is the planner's own and shares nothing with a run.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrik

from ilacsim.planner.theory.connections import Waits, waits
from ilacsim.scenarios.arrays import Bools, Floats, Ints
from ilacsim.scenarios.model.radio.cell import DOWNLINK, UPLINK, Coupling, LinkRates, connected_share
from ilacsim.scenarios.model.radio.link_model import MeanLinks
from ilacsim.scenarios.model.radio.propagation import air_fading, ground_fading
from ilacsim.scenarios.model.radio.sharing import Traffic, activity, message_bps
from ilacsim.scenarios.schema.settings import Radio

_SEED = 1918
_INSTANTS, _FEWEST_INSTANTS, _MOST_SAMPLES = 1024, 128, 40_000
_INSTANTS_OF_INTERFERENCE = 48
_MOST_ROUNDS, _HALF_STEPS = 25, 6
_SWING = 0.8
"""A level that falls under this share of itself has overshot."""
_LEAST_DISTURBANCE = np.array([[1.0], [0.25]])
"""Changes of the interference and of the downlink's load hardly matter while they are small beside these."""
_CAUTIOUS_QUANTILE = 0.9
_CAUTIOUS_FILL = 0.95
"""A quarter of an hour's mean load scatters by a few per cent, and a nearly full cell makes much of that."""
_CAUTIOUS_CALLS = 1.12
"""The mean connections of a small cell scatter by 4 % from one quarter of an hour to the next."""
_HANDOVER = 0.25
"""Where a place's own shadowing leaves its cell weaker than this, a device that another cell drowns takes that one. So
no more of the shadowing counts against the other cells' downlinks."""
_HIGHEST_STEADY_LOAD = 0.95
_SELDOM, _LIGHT_LOAD = 1e-9, 0.03
"""Delays are predicted only where nobody waits for a connection, and where links seldom fail and a weak
device's messages seldom meet."""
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
        cls, radio: Radio, ground_gain: Floats, heard_on_ground: Floats, air: MeanLinks, margin: Floats | float = 1.0
    ) -> "CellLinks":
        """Join ground links, which have one state, and air links, of whose gain users count on `margin`."""
        air = replace(air, path_gain=radio.uav_sensitivity * air.path_gain)
        in_los, in_nlos = (margin * (air.gain_at(share) if radio.fading else air.gain) for share in (1.0, 0.0))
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
    downlink_snr: Floats
    """This is each cell's SNR at a user without any loss."""
    connections: Floats


class Forecast(NamedTuple):
    """A forecast holds what is expected of each cell, and of each user.

    Attributes
    ----------
    load : ndarray, shape (resources, cells)
        The mean shares of the uplink and of the downlink in use, positioning included, and the connections in use.
    load_variance_s : ndarray, shape (resources, cells)
        The variance of the load's mean over a span of time, times that span.
    asked_load : ndarray, shape (cells,)
        The load of the fuller direction if there were time for everything. It may pass 1.
    backhaul_load : ndarray, shape (cells,)
        The load that is asked of the fullest link on the cell's path.
    carried_bps : ndarray, shape (cells,)
        The throughput, which is rough where the cell is full.
    interference : ndarray, shape (cells,)
        The interference power over the noise power.
    short_share : ndarray, shape (users,)
        The share of the time in which a session lacks a rate. Without sessions, that of waiting for a connection.
    late_share : ndarray, shape (users,)
        The share of the messages that are late, on the safe side. It is 0 without a deadline.
    message_share : ndarray, shape (users,)
        A message's mean delay is its time in this share of the uplink. It is NaN where that does not hold.
    waits : Waits
        The use of the connections, and the waits for them.
    """

    load: Floats
    load_variance_s: Floats
    asked_load: Floats
    backhaul_load: Floats
    carried_bps: Floats
    interference: Floats
    short_share: Floats
    late_share: Floats
    message_share: Floats
    waits: Waits

    @property
    def pressure(self) -> Floats:
        """Return the largest of the loads that are asked of each cell's air time, connections and backhaul."""
        return np.maximum.reduce([self.asked_load, self.waits.load, self.backhaul_load])


class _TrafficDraws(NamedTuple):
    """The draws of the traffic and the links have shape (instants, users)."""

    sessions: Floats
    one_more: Floats
    """This is 1 where someone in a session finds one session more at their own position than an onlooker does."""
    sight: Floats
    fade: Ints


@lru_cache(maxsize=8)
def _sample(traffic_bytes: bytes, dtype: np.dtype[np.void]) -> _TrafficDraws:
    traffic = np.frombuffer(traffic_bytes, dtype)
    affordable = _MOST_SAMPLES // max(len(traffic), 1) // _MOST_FADES * _MOST_FADES
    instants = min(max(affordable, _FEWEST_INSTANTS), _INSTANTS)
    ordered = np.broadcast_to(np.arange(instants)[:, None], (4, instants, len(traffic)))
    others, first, sight, fade = np.random.default_rng(_SEED).permuted(ordered, axis=1)
    laws, law = np.unique([np.maximum(traffic["people"] - 1, 0), activity(traffic)], axis=1, return_inverse=True)
    shares = (np.arange(instants) + 0.5) / instants
    quantiles = np.nan_to_num(np.ceil(bdtrik(shares[:, None], *laws) - 1e-9))
    quantiles = np.where(laws[1] == 1, laws[0], np.clip(quantiles, 0, laws[0] * (laws[1] > 0)))
    others_sending = quantiles[others, law.ravel()]
    is_first_sending = (shares[first] < activity(traffic)) & (traffic["people"] > 0)
    return _TrafficDraws(others_sending + is_first_sending, 1.0 - is_first_sending, shares[sight], fade)


@lru_cache(maxsize=16)
def _fades(radio: Radio, instants: int) -> Floats:
    kinds = ground_fading(radio), air_fading(radio, has_direct_path=True), air_fading(radio, has_direct_path=False)
    return np.array([fading.quantile((np.arange(instants) + 0.5) / instants) for fading in kinds])


def _by_cell(values: Floats, server: Ints, cells: int) -> Floats:
    """Sum values of shape (..., users) over each cell's users, to shape (..., cells)."""
    return values @ (server[:, None] == np.arange(cells))


class _Needs(NamedTuple):
    """These are the links' rates at some instants, and the shares of their cell that the users need."""

    rates: LinkRates
    session: Floats
    """One session needs this, shape (directions, instants, users)."""
    message_bps: Floats
    """The devices can send this much of the messages."""
    messages: Floats


class _SampledCells:
    """This is the sample of one assignment of users to cells. A user without a cell has no rates."""

    def __init__(self, demand: Demand, server: Ints, channel: Ints) -> None:
        self.demand, self.server, self.cells = demand, server, len(channel)
        self.rank = np.unique(-demand.priority, return_inverse=True)[1]
        self.group = (server + 1) * (self.rank.max() + 1) + self.rank
        """The users of one priority in one cell have the same group."""
        self.sample = _sample(demand.traffic.tobytes(), demand.traffic.dtype)
        own = CellLinks._make(values[server, np.arange(len(server))] for values in demand.links)
        gain = np.where(np.arange(self.cells)[:, None] == server, own.mean_gain, demand.links.heard_gain)
        self.coupling = Coupling.of(demand.radio, demand.traffic, gain, demand.downlink_snr, server, channel)
        in_sight = self.sample.sight < own.los_probability
        law = np.where(in_sight, own.fading_in_los, _SCATTERED)
        fades = _fades(demand.radio, len(law)).take(law * len(law) + self.sample.fade)
        unfaded = np.where(in_sight, own.los_gain, own.nlos_gain)
        of_the_place = unfaded if demand.radio.air_model == "places" else np.broadcast_to(own.mean_gain, fades.shape)
        self.gain, self._heard = unfaded * fades, np.minimum(of_the_place / (_HANDOVER * own.heard_gain + 1e-300), 1)

    def needs(self, disturbance: Floats, instants: int | None = None) -> _Needs:
        """Return the needs, given each cell's interference and the load of its downlink."""
        traffic, (interference, downlink_load) = self.demand.traffic, disturbance
        rates = self.coupling.rates(self.gain[:instants], interference, downlink_load, self._heard[:instants])
        sent_bps = np.minimum(message_bps(traffic), traffic["people"] * rates.alone_bps)
        return _Needs(rates, rates.session_shares(traffic), sent_bps, np.minimum(rates.packed_share(sent_bps), 1))

    def waits(self, rates: LinkRates, busier: float = 1.0) -> Waits:
        """Predict the waits for connections, for people who ask for one `busier` times as often."""
        demand, traffic = self.demand, self.demand.traffic
        linked = (rates.alone_bps > 0).mean(axis=0)
        message_s = traffic["message_bits"] / np.maximum(rates.alone_bps.mean(axis=0), 1)
        share = connected_share(demand.radio, traffic, message_s, linked)
        share = busier * share / (1 + (busier - 1) * share)
        return waits(traffic, linked * traffic["people"], share, self.rank, self.server, demand.connections)

    def disturbance(self, quantile: float | None) -> Floats:
        """Find the least fixed point of each cell's interference and downlink load, as means or as a quantile.

        A drowned device stops sending, so in an overloaded network a level can swing. It then takes a few half
        steps, on a logarithmic scale, which end near the middle of the swing.
        """
        found, instants = np.zeros((2, self.cells)), _INSTANTS_OF_INTERFERENCE if quantile else _FEWEST_INSTANTS
        if not self.coupling.at_cells.any():
            return found
        people, power_per_share = self.demand.traffic["people"], self.coupling.power_per_share
        needs, data_share = self.needs(found, instants), max(self.demand.data_share, 1e-9)
        sessions = self.sample.sessions[:instants] * (1 - self.waits(needs.rates).of_time)
        half_steps = np.zeros(found.shape, int)
        for _ in range(_MOST_ROUNDS):
            wanted = np.minimum(sessions * needs.session, 1)
            wanted[UPLINK] += needs.messages
            load = _by_cell(wanted, self.server, self.cells)
            power = power_per_share / np.maximum(load[UPLINK] / data_share, 1)[:, self.server]
            sent = sessions * np.minimum(needs.session[UPLINK] * power, 1) + np.minimum(needs.messages * power, people)
            levels = np.array([sent @ self.coupling.at_cells.T, np.minimum(load[DOWNLINK], data_share)])
            level = np.quantile(levels, quantile, axis=1) if quantile else levels.mean(axis=1)
            growth = (_LEAST_DISTURBANCE + level) / (_LEAST_DISTURBANCE + found)
            half_steps += (half_steps > 0) | (growth < _SWING)
            found = np.where(half_steps, (_LEAST_DISTURBANCE + found) * np.sqrt(growth) - _LEAST_DISTURBANCE, level)
            if ((np.abs(growth - 1) < 0.02) | (half_steps >= _HALF_STEPS)).all():
                break
            needs = self.needs(found, instants)
        return found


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


def _over_fades(values: Floats, is_long: Bools) -> Floats:
    """Average the values over several instants where a deadline is long, to shape (..., spans, fades or 1, users)."""
    in_turn = _in_spans(values)
    averaged = sum(in_turn[..., [fade], :] for fade in range(_MOST_FADES)) / _MOST_FADES
    return np.asarray(averaged) if is_long.all() else np.where(is_long, averaged, in_turn)


def _in_spans(values: Floats) -> Floats:
    return values.reshape(*values.shape[:-2], -1, _MOST_FADES, values.shape[-1])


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


def _in_the_cell(sampled: _SampledCells, session_load: Floats, message_load: Floats) -> _Queues:
    server, rank, shape = sampled.server, sampled.rank, (sampled.cells + 1, sampled.rank.max() + 1)
    index = (np.arange(len(session_load))[:, None] * math.prod(shape) + sampled.group).ravel()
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


def _sessions_fit(sampled: _SampledCells, sessions: Floats, need: Floats, room: Floats) -> Bools:
    """Tell whether a user's session gets its share of the cell, with `room` left by those of a higher priority."""
    server, room = sampled.server, room - sampled.sample.one_more * need
    fits: Bools = _by_cell(sessions * need, server, sampled.cells)[:, server] <= room
    tight = ~(fits | (need == 0) | (server < 0)).all(axis=1)  # Only then does it matter who is served first.
    fits[tight] = _fair_load(sessions[tight], need[tight], sampled.group) <= room[tight]
    return fits


def _lingering(needs: _Needs) -> Floats:
    """Return how many more of each user's messages are in the air as one weak device cannot fill the cell."""
    mean = needs.rates._replace(band_bps=needs.rates.band_bps.mean(axis=1))
    sent_bps = needs.message_bps.mean(axis=0)
    return np.maximum(sent_bps / np.maximum(mean.alone_bps, 1e-9) - mean.packed_share(sent_bps), 0)


def _share_past_the_deadline(
    traffic: Traffic, rates: LinkRates, s_per_bit: Floats, cell: _SpareTime, path: _SpareTime
) -> Floats:
    """Return the share of each user's messages that are late: in their cell, in their own device, or on the path.

    A bit takes `s_per_bit` of the slowest link there.
    """
    has_one = np.isfinite(traffic["deadline_s"])
    if not has_one.any():
        return np.zeros(len(traffic))
    deadline_s, bits = np.where(has_one, traffic["deadline_s"], 1), np.maximum(traffic["message_bits"], 1)
    is_long = (deadline_s >= _MOST_FADES * _FADE_S) | ~has_one
    band_bps, left, work = (_over_fades(values, is_long) for values in (rates.band_bps, *cell))
    share = rates._replace(band_bps=band_bps).uplink_share(bits / deadline_s)
    alone_bps = np.maximum(band_bps[-1], 1e-9)
    own_load = message_bps(traffic) / np.maximum(traffic["people"], 1) / alone_bps
    late = _late_share(share * deadline_s + 1e-12, left, work, deadline_s)
    late = np.maximum(late, _late_share(bits / alone_bps, np.ones(()), own_load, deadline_s))
    if s_per_bit.any():
        left, work = map(_in_spans, path)
        late = np.maximum(late, _late_share(bits * s_per_bit + 1e-12, left, work, deadline_s))
    return has_one * late.mean(axis=(0, 1))


def _load_variance_s(sampled: _SampledCells, load: Floats, in_use: Floats, rates: LinkRates) -> Floats:
    """Return the field `load_variance_s`.

    Sessions and fades are slow, and messages come one by one. Connections scatter no more than a Poisson count does.
    """
    traffic, radio = sampled.demand.traffic, sampled.demand.radio
    slowest_s = max((activity(traffic) * traffic["idle_s"]).max(), 2 * _FADE_S if radio.fading else 0.0)
    variance_s = 2 * np.array([*slowest_s * load.var(axis=1), (slowest_s + radio.release_s) * (in_use + 1)])
    each_s = np.minimum(rates.packed_share(traffic["message_bits"]), 1e3)
    variance_s[UPLINK] += _by_cell(traffic["messages_per_s"] * (each_s**2).mean(axis=0), sampled.server, sampled.cells)
    return variance_s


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
        Allows for a busier run than the mean: cells fill only to 95 %, connections are asked for 12 % more
        often, and interference is at its 90th percentile.

    Returns
    -------
    Forecast
        The loads by cell, and the shares of misses by user. The module's docstring gives the model.
    """
    traffic, sampled, cells = demand.traffic, _SampledCells(demand, server, channel), len(channel)
    fill, rank = _CAUTIOUS_FILL if is_cautious else 1 + 1e-9, sampled.rank
    disturbance = sampled.disturbance(_CAUTIOUS_QUANTILE if is_cautious else None)
    rates, session_need, sent_bps, message_need = needs = sampled.needs(disturbance)
    waiting, lingering = sampled.waits(rates, _CAUTIOUS_CALLS if is_cautious else 1.0), _lingering(needs)
    sessions, room = sampled.sample.sessions * (1 - waiting.of_time), fill * demand.data_share
    load = np.minimum(sessions * session_need, 1)
    cell = _in_the_cell(sampled, load[UPLINK], message_need + lingering)
    fits = (rates.alone_bps >= traffic["session_bps"]) & (rates.downlink_bps >= traffic["downlink_bps"])
    fits &= _sessions_fit(sampled, sessions, session_need[UPLINK], room - cell.before_sessions)
    if traffic["downlink_bps"].any():
        ahead = _in_the_cell(sampled, load[DOWNLINK], 0 * message_need).before_sessions
        fits &= _sessions_fit(sampled, sessions, session_need[DOWNLINK], room - ahead)

    routes, up_bps = demand.routes[:, server], np.minimum(traffic["session_bps"], rates.alone_bps)
    session_bps = sessions * np.maximum(up_bps, np.minimum(traffic["downlink_bps"], rates.downlink_bps))
    path, s_per_bit = _on_the_path(routes, session_bps, sent_bps, rank), routes.max(axis=0, initial=0)
    new_bps = sampled.sample.one_more * np.maximum(traffic["session_bps"], traffic["downlink_bps"])
    fits &= path.before_sessions + new_bps * s_per_bit <= fill
    cell_bps = _by_cell(session_bps.mean(axis=0) + message_bps(traffic), server, cells)

    # With n others in the air a message gets 1 / (1 + n) of what is left, and those that linger add to n.
    left = np.maximum(room - cell.before_messages, 1e-9)
    others = np.bincount(sampled.group, lingering)[sampled.group]
    free = np.maximum(left - cell.messages + others, 1e-9)
    each = free / (1 + others * free / left**2)
    spare = _SpareTime(left, left - each), _SpareTime(fill - path.before_messages, path.messages)
    late = _share_past_the_deadline(traffic, rates, s_per_bit, *spare)
    is_steady = ((free < 1 - _HIGHEST_STEADY_LOAD).mean(axis=0) < 0.004) & (s_per_bit == 0)
    is_steady &= (rates.alone_bps == 0).mean(axis=0) < _LIGHT_LOAD
    is_steady &= (waiting.of_time < _SELDOM) & (lingering < _LIGHT_LOAD * traffic["people"])
    # A message of a higher priority stops the others until it is through, which processor sharing leaves out.
    is_steady &= _in_the_cell(sampled, 0 * sent_bps[:1], message_bps(traffic)[None]).before_sessions[0] < 1e-3

    load[UPLINK] += message_need
    data = _by_cell(load, server, cells)
    asked = 1 - demand.data_share + data
    fitting = demand.data_share / np.maximum(data[UPLINK], demand.data_share + 1e-9)
    return Forecast(
        load=np.array([*np.minimum(asked, 1).mean(axis=1), waiting.in_use]),
        load_variance_s=_load_variance_s(sampled, np.minimum(asked, 1), waiting.in_use, rates),
        asked_load=asked.mean(axis=1).max(axis=0),
        backhaul_load=((demand.routes @ cell_bps)[:, None] * (demand.routes > 0)).max(axis=0, initial=0),
        carried_bps=(fitting * _by_cell(sessions * up_bps + sent_bps, server, cells)).mean(axis=0),
        interference=disturbance[0],
        short_share=1 - np.where(traffic["session_bps"] > 0, fits.mean(axis=0), 1) * (1 - waiting.of_sessions),
        late_share=1 - (1 - late) * (1 - waiting.past_deadline),
        message_share=np.where(is_steady, 1 / (1 / np.maximum(each, 0.01)).mean(axis=0), np.nan),
        waits=waiting,
    )
