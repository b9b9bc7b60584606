"""Our cell beside ns-3's. Our laws allow for fading and a receiver's losses, so they should lie somewhat under it."""

import numpy as np
import pytest

import ilacsim
from tests import ns3
from tests.ns3 import at_a_loss
from tests.support import case

pytestmark = pytest.mark.usefixtures("without_forecasts")


@pytest.mark.parametrize("row", ns3.ROWS, ids=lambda row: "-".join(map(str, row[:-1])))
def test_the_scheduler_carries_what_ns3_does_and_theory_says_so(row):
    carried_bps = ns3.our_bps(row)
    assert 0.55 * row.bps <= carried_bps <= 1.15 * row.bps
    if row.link == "ul":
        under, over = (ns3.Bench(row, factor * carried_bps / row.users_per_cell, 0) for factor in (0.95, 1.1))
        assert under.forecast().short_share.max() < 1e-9 and over.forecast().short_share.max() == 1


@pytest.mark.parametrize(("loss_db", "count"), [(130, 1), (120, 5), (130, 50)])
def test_a_whole_run_carries_as_much(loss_db, count):
    rates = ilacsim.simulate(at_a_loss(loss_db, count, rate_bps=1e9, downlink_bps=1e9)).rates
    theirs = {row.link: row.bps for row in ns3.ROWS if row[1:5] == (1, count, loss_db, loss_db)}
    ratios = count * rates[["rate_bps", "downlink_bps"]].mean() / [theirs["ul"], theirs["dl"]]
    assert ratios.between(0.55, 1.15).all()


def test_a_cell_of_one_watt_serves_nobody_at_140_db():
    """The uplink would give 50 kbit/s there. The downlink's SNR is −12.5 dB, and 3.5 dB from a mast of 40 W."""
    scenario = at_a_loss(140, 1, rate_bps=24e3)
    run = ilacsim.simulate(scenario)
    assert run.plan.unserved and run.plan.users[0].rate_bps == 0
    assert (run.rates["link_rate_bps"] > 24e3).all() and (run.rates["rate_bps"] == 0).all()
    louder = ilacsim.simulate(case(scenario, radio__station_power_w=40))
    assert not louder.plan.unserved and (louder.rates["rate_bps"] == 24e3).all()


def test_two_antennas_reach_3_db_further():
    plans = (ilacsim.plan(case(at_a_loss(133, 1, rate_bps=24e3), radio__user_antennas=count)) for count in (1, 2))
    assert [len(plan.unserved) for plan in plans] == [1, 0]


def test_nb_iot_sends_on_its_tones_at_once():
    """Twelve devices, each with its 23 dBm on one tone of 15 kHz, at an SNR of 8.2 dB there."""
    keys = {"radio__technology": "nb-iot", "radio__rate_model": "nb-iot", "radio__user_power_w": 0.2}
    scenario = case(at_a_loss(140, 12, rate_bps=1e9), **keys)
    sending_bps = 0.4 * 15e3 * np.log2(1 + 10 ** ((23.01 - 140 + 167) / 10) / 15e3)
    sustained_bps = 1 / (1 / sending_bps + 12e-3 / 5072)
    assert ilacsim.simulate(scenario).rates["rate_bps"].to_numpy() == pytest.approx(sustained_bps, rel=0.005)
