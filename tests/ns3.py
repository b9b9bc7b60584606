"""Saturated LTE cells, in ns-3 and in our scheduler.

cases/ns3-lte.csv has the goodput of one cell in ns-3 3.37: 10 MHz, one antenna, no fading, a phone of 23 dBm, a cell of
30 dBm, and noise figures of 7 dB. Its users' losses are evenly spaced, and each loses `isolation_db` more to a second
cell on the channel. The downlink gives all equal time. The uplink has eight grants and gives all one rate, which is the
slowest user's where they differed; the cell is then loud enough for anyone to hear it.
"""

import numpy as np
import pandas as pd

from ilacsim.planner.theory.queueing import CellLinks, Demand, forecast
from ilacsim.scenarios.model.radio.cell import Coupling, downlink_snr_per_gain
from ilacsim.scenarios.model.radio.sharing import TRAFFIC
from ilacsim.scenarios.schema.settings import Radio
from ilacsim.sim import streams
from ilacsim.sim.traffic.cells import SharedCells
from ilacsim.sim.traffic.scheduler import USE
from tests.support import CASES, case

ROWS = list(pd.read_csv(CASES / "ns3-lte.csv").itertuples(index=False))
KEYS = {"technology": "lte", "channel_hz": 10e6, "rate_model": "lte", "user_power_w": 0.2, "noise_dbm_per_hz": -167}
RADIO = Radio(**KEYS, shared=True, fading=False)


class Bench:
    """A row's cells, in which everyone always asks for the same rates."""

    def __init__(self, row, uplink_bps, downlink_bps):
        self.server = np.repeat(np.arange(row.cells), row.users_per_cell)
        loss_db = np.tile(np.linspace(row.loss_min_db, row.loss_max_db, row.users_per_cell), row.cells)
        is_own = np.arange(row.cells)[:, None] == self.server
        self.gain = 10 ** (-np.where(is_own, loss_db, loss_db + row.isolation_db) / 10)
        self.traffic = np.zeros(len(self.server), TRAFFIC)
        for name, value in {"people": 1, "session_s": 30, "deadline_s": np.nan, "power": 1, "width": 1}.items():
            self.traffic[name] = value
        self.traffic["session_bps"], self.traffic["downlink_bps"] = uplink_bps, downlink_bps
        self.snr = downlink_snr_per_gain(RADIO, np.full(row.cells, 1000.0 if row.link == "ul" else 1.0), False)
        self.channel = np.zeros(row.cells, int)

    def forecast(self):
        ones = np.ones_like(self.gain)
        links = CellLinks(self.gain, self.gain, ones, np.zeros(self.gain.shape, int), self.gain)
        routes, connections = np.zeros((0, len(self.snr))), np.full(len(self.snr), np.inf)
        demand = Demand(RADIO, self.traffic, ones[0], links, 1.0, routes, self.snr, connections)
        return forecast(demand, self.server, self.channel, is_cautious=False)

    def run_bps(self):
        """What the scheduler gives each user in both directions, once the cells' interference has settled."""
        users, cells = len(self.server), len(self.snr)
        coupling = Coupling.of(RADIO, self.traffic, self.gain, self.snr, self.server, self.channel)
        shared = SharedCells(self.traffic, np.ones(users), streams.entity_keys(1, "user", map(str, range(users))), 99)
        shared.set_cells(np.full(cells, np.inf), np.full(cells, -1), np.zeros(cells, bool))
        shared.set_present(np.ones(users, bool), 0.0)
        use = dict.fromkeys(USE, np.zeros(users))
        for step in range(1 if cells == 1 else 40):
            disturbance = coupling.at_cells @ use["full_power_s"], np.bincount(self.server, use["downlink_s"])
            rates = coupling.rates(self.gain[self.server, np.arange(users)], *disturbance)
            shared.set_links(self.server, rates, coupling.power_per_share)
            rates_bps = shared.run(float(step), step + 1.0, probe=True)
            use = dict(zip(USE, shared.take_use(), strict=True))
        return rates_bps


def highest_equal_bps(holds):
    """Bisect for the highest rate that holds."""
    low_bps, high_bps = 1e3, 1e8
    while high_bps > 1.005 * low_bps:
        middle_bps = np.sqrt(low_bps * high_bps)
        low_bps, high_bps = (middle_bps, high_bps) if holds(middle_bps) else (low_bps, middle_bps)
    return low_bps


def our_bps(row):
    """What our scheduler carries in one of a row's cells."""
    if row.link == "dl":
        return Bench(row, 100, 1e9).run_bps()[1].sum() / row.cells
    return row.users_per_cell * highest_equal_bps(lambda bps: Bench(row, bps, 0).run_bps()[0].min() >= bps - 0.01)


def at_a_loss(loss_db, count, **needs):
    """A scenario of users at one loss from a mast. It is 38.89 dB at a metre, and grows by 40 dB a decade."""
    users = [{"id": f"u{n}", "x_m": 10 ** ((loss_db - 38.89) / 40), "y_m": 0, "z_m": 30, **needs} for n in range(count)]
    radio = KEYS | {"shared": True, "fading": False, "ground_exponent": 4}
    keys = {"stations": [{"id": "mast", "x_m": 0, "y_m": 0}], "users": users, "planner": {"fixed_uavs": []}}
    return case(keys | {"profile": "paper", "radio": radio, "duration_s": 10})
