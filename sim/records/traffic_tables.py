"""This module turns a run's sessions, messages and cell loads into tables."""

import numpy as np

from scenarios.arrays import Floats
from sim.operations.traffic import Traffic
from sim.operations.world import World
from sim.records.tables import Columns, Vocabulary

SESSIONS, MESSAGES, CELLS = "sessions.csv", "messages.csv", "cells.csv"
KIND_NAMES = ("data", "position")


def _over_the_noise_db(interference: Floats) -> Floats:
    return np.asarray(10 * np.log10(1 + interference)).round(3)


def traffic_tables(traffic: Traffic, world: World) -> dict[str, Columns]:
    """Return the tables of a finished run, by file name."""
    users, cells = Vocabulary(world.situation.user_ids), Vocabulary(["", *world.anchor_ids])
    sessions = traffic.cells.close(world.scenario.duration_s)
    tables: dict[str, Columns] = {}
    tables[SESSIONS] = {
        "user": users[sessions["user"]],
        "cell": cells[sessions["cell"] + 1],
        "requested_s": sessions["start_s"].round(4),
        "granted_s": sessions["start_s"].round(4),
        "ended_s": sessions["ended_s"].round(4),
    }
    messages, loads = traffic.message_log.rows(), traffic.cell_log.rows()
    tables[MESSAGES] = {
        "user": users[messages.user],
        "bytes": messages.bytes,
        "created_s": messages.created_s.round(7),
        "delivered_s": messages.delivered_s.round(7),
        "cell": cells[messages.cell + 1],
        "kind": Vocabulary(KIND_NAMES)[messages.kind],
        "lost": messages.lost,
        "predicted_delay_s": messages.predicted_s,
    }
    tables[CELLS] = {
        "time_s": loads.time_s,
        "cell": cells[loads.cell + 1],
        "channel": loads.channel + 1,
        "load": loads.load.round(6),
        "span_s": loads.span_s.round(7),
        "carried_bps": loads.carried_bps.round(),
        "waiting_bytes": loads.waiting_bytes,
        "noise_rise_db": _over_the_noise_db(loads.interference),
        "predicted_load": loads.predicted_load.round(6),
        "predicted_variance_s": loads.predicted_variance_s.astype(np.float32),
        "predicted_noise_rise_db": _over_the_noise_db(loads.predicted_interference),
        "predicted_backhaul_load": loads.predicted_backhaul_load.round(4),
    }
    return tables
