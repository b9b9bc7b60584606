"""This module predicts how people wait for a cell's connections, by Engset's delay model.

A cell's people are replaced by equal ones, whose demand for connections has the same mean and variance. Those who never
pause keep their connections, and are taken off the cell's limit. Each priority waits for itself and the higher ones,
and where lower ones fill the cell, for the next connection that comes free.
"""

from typing import NamedTuple

import numpy as np

from ilacsim.scenarios.arrays import Floats, Ints, compiled
from ilacsim.scenarios.model.radio.sharing import Traffic, activity

_PERMANENT = 0.99
"""Whoever holds a connection for more than this share of the time is taken to keep it."""
_TINY, _HUGE = 1e-12, 1e100


@compiled
def engset(people: Floats, share: Floats, limit: Floats) -> Floats:
    """Solve queues with a finite number of sources, exponential times, and room for everyone to wait.

    Parameters
    ----------
    people, share, limit : ndarray, shape (queues,)
        The sources, the share of the time for which each would hold a server without waiting, and the servers.

    Returns
    -------
    ndarray, shape (2, queues)
        The chance that all servers are taken, and the mean number who wait.

    References
    ----------
    The M/M/c//N queue, which is Engset's delay model.
    """
    found = np.zeros((2, len(people)))
    for queue in range(len(people)):
        sources, servers, odds = people[queue], limit[queue], share[queue] / (1 - share[queue])
        if sources <= servers:
            continue
        # The states' weights are relative to that in which the cell is just full.
        weight, with_room, busy = 1.0, 0.0, servers
        while busy >= 1 and with_room < 1 / _TINY:
            weight *= busy / ((sources - busy + 1) * odds)
            with_room, busy = with_room + weight, busy - 1
        weight, full, total, waiting = 1.0, 1.0, 0.0, 0
        while _TINY * full < weight < _HUGE:
            weight *= max(sources - servers - waiting, 0) * odds / max(servers, _TINY)
            waiting += 1
            full, total = full + weight, total + waiting * weight
        found[0, queue] = full / (full + with_room)
        found[1, queue] = total / (full + with_room) if weight < _HUGE else sources - servers - servers / odds
    return found


class Waits(NamedTuple):
    """This is what is expected of the connections. The first two fields are by cell, and the others by user."""

    in_use: Floats
    load: Floats
    """This is the mean number of connections that are asked for, over the limit."""
    of_time: Floats
    """A person waits for this share of all time."""
    of_sessions: Floats
    """A session waits for this share of its time. Without sessions, it equals `of_time`."""
    past_deadline: Floats
    """This share of the messages still wait when their deadline passes."""


def waits(traffic: Traffic, people: Floats, share: Floats, rank: Ints, server: Ints, limit: Floats) -> Waits:
    """Predict the use of each cell's connections, and each user's waits for them.

    Parameters
    ----------
    traffic : ndarray of TRAFFIC, shape (users,)
        What each user's people send.
    people, share : ndarray, shape (users,)
        How many of them have a link on average, and the `connected_share` of each.
    rank, server : ndarray of int, shape (users,)
        Each user's place among the priorities, from 0 for the highest, and their cell or −1.
    limit : ndarray, shape (cells,)
        The connections of each cell.
    """
    shape, own = (len(limit) + 1, rank.max() + 1), (server, rank)  # The last row stands for no cell.
    group, limits = np.ravel_multi_index(own, shape, "wrap"), np.append(limit, np.inf)[:, None]
    sessions_per_s = (traffic["session_bps"] > 0) / np.maximum(traffic["idle_s"], _TINY)
    messages_per_s = (traffic["messages_per_s"] + traffic["reports_per_s"]) / np.maximum(traffic["people"], 1)
    keeps = share > _PERMANENT
    requests_per_s = np.where(keeps, 1 / traffic["session_s"], (1 - share) * (sessions_per_s + messages_per_s))
    # Each sum is over the people of a cell and a priority, and then over that priority and the higher ones.
    terms = keeps, ~keeps * share, ~keeps * share**2, ~keeps * requests_per_s, requests_per_s
    of_rank = np.array([np.bincount(group, people * term, np.prod(shape)).reshape(shape) for term in terms])
    kept, mean, square, _, turnover_per_s = of_rank.cumsum(axis=2)
    sources, room = mean**2 / (square + _TINY), np.maximum(limits - kept, 0)
    full, queue = engset(sources.ravel(), (square / (mean + _TINY)).ravel(), room.ravel()).reshape(2, *shape)
    in_use = np.minimum(kept + mean * (1 - queue / (sources + _TINY)), limits)[:-1, -1]
    load = (kept + mean)[:, -1:] / limits

    # By Little's law, a priority's wait is its own part of the queue over the rate of its requests.
    _, own_mean, own_square, own_requests_per_s, _ = of_rank
    own_queue = np.maximum(np.diff(queue, prepend=0), 0)
    not_waiting = np.maximum(1 - own_queue * own_square / (own_mean**2 + _TINY), _TINY)
    all_full = np.maximum(full[:, -1:], load > 1)
    next_free_s = np.maximum(load, 1) / (turnover_per_s[:, -1:] + _TINY)
    in_the_queue_s = own_queue / (own_requests_per_s * not_waiting + _TINY)
    wait_s = (in_the_queue_s + np.maximum(all_full - full, 0) * next_free_s)[own]
    is_shut_out = keeps & (kept + mean - own_mean > limits)[own]
    # Whoever still holds a connection from before does not wait.
    wait_s *= ~keeps * (1 - share) / np.maximum(1 - activity(traffic), _TINY)
    of_time = 1 - 1 / (1 + wait_s * requests_per_s)
    of_sessions = np.where(traffic["session_bps"] > 0, wait_s / (wait_s + traffic["session_s"]), of_time)
    has_to_wait = all_full[server, 0]
    late = has_to_wait * np.exp(-np.fmin(traffic["deadline_s"] * has_to_wait / (wait_s + _TINY), 100))
    shut_out = np.clip((kept + mean - own_mean - limits) / (of_rank[0] + _TINY), 0, 1)[own] * keeps
    late = np.isfinite(traffic["deadline_s"]) * (late + is_shut_out)
    return Waits(in_use, load[:-1, 0], of_time + shut_out, of_sessions + is_shut_out, late)
