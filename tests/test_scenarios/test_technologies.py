"""`radio.technology`: its defaults, its own keys, and its rates."""

import numpy as np
import pytest

import ilacsim
from ilacsim.scenarios.loading.load import scenario_toml
from ilacsim.scenarios.model.radio.propagation import noise_w
from ilacsim.scenarios.model.radio.rates import gain_for_rate, highest_rate_bps, uplink_rate_bps
from tests.support import case


@pytest.mark.parametrize(
    ("technology", "channel_hz", "spacing_hz", "blocks", "band_hz"),
    [("nb-iot", 200e3, 15e3, 1, 180e3), ("LTE", 10e6, 15e3, 50, 9e6), ("nr", 100e6, 30e3, 272, 98.28e6)],
)
def test_one_key_sets_the_rest(technology, channel_hz, spacing_hz, blocks, band_hz):
    scenario = case(radio__technology=technology)
    assert (scenario.radio.channel_hz, scenario.radio.subcarrier_spacing_hz) == (channel_hz, spacing_hz)
    assert scenario.signal.resource_blocks == blocks
    assert noise_w(scenario.radio) == pytest.approx(10**-20.4 * band_hz, rel=1e-9, abs=0)


@pytest.mark.parametrize("profile", ["paper", "field"])
@pytest.mark.parametrize("before", ["nb-iot", "lte", "nr"])
@pytest.mark.parametrize("after", ["nb-iot", "lte", "nr"])
def test_a_loaded_or_stored_scenario_can_change_its_technology(tmp_path, profile, before, after):
    keys = {"profile": profile, "radio__uav_power_w": 2}
    scenario = case(radio__technology=before, **keys)
    (stored := tmp_path / "triangle-1.toml").write_text(scenario_toml(scenario), encoding="utf-8")
    assert ilacsim.load_scenario(stored) == scenario
    for source in (scenario, stored):
        assert ilacsim.load_scenario(source, {"radio.technology": after}) == case(radio__technology=after, **keys)


@pytest.mark.parametrize(
    ("technology", "setting", "words"),
    [
        ("lte", "positioning.mode=in-band", ["positioning.mode", "belongs to NB-IoT"]),
        ("nr", "positioning.sequence_type=1", ["positioning.sequence_type", "belongs to NB-IoT"]),
        ("lte", "radio.bandwidth_hz=10e6", ["radio.bandwidth_hz", "radio.channel_hz"]),
        ("lte", "positioning.comb=4", ["positioning.comb", "belongs to NR"]),
        ("nb-iot", "positioning.prs_blocks=6", ["belongs to LTE and NR"]),
        ("nb-iot", "radio.channel_hz=10e6", ["not a channel of NB-IoT", "radio.technology"]),
        ("lte", "radio.channel_hz=9e6", ["1.4, 3, 5, 10, 15 or 20 MHz"]),
        ("lte", "radio.subcarrier_spacing_hz=30e3", ["not a spacing of LTE"]),
        ("nr", "radio.subcarrier_spacing_hz=15e3", ["not a channel of NR at a spacing of 15 kHz"]),
        ("nr", "radio.channel_hz=5e6", ["radio.channel_hz", "needs 24"]),
        ("lte", "radio.rate_model=nb-iot", ["NB-IoT's own"]),
        ("lte", "positioning.subframes=3", ["positioning.subframes", "1, 2, 4, 6"]),
        ("lte", "positioning.prs_blocks=100", ["6, 15, 25 or 50"]),
        ("nr", "positioning.prs_blocks=50", ["steps of 4"]),
        ("nr", "positioning.prs_symbols=4", ["comb of 6"]),
        ("lte", "positioning.period_s=0.004", ["LTE PRS period"]),
        ("lte", "positioning.muting_b=101010", ["2, 4, 8 or 16 bits"]),
        ("nb-iot", "stations.bs2.muting_b=101010", ["stations[2].muting_b"]),
        ("nr", "positioning.muting_a=10", ["a bit for each"]),
        ("nr", "positioning.rstd_step_tc=3", ["no report in steps of 3"]),
        ("lte", "radio.multipath=custom", ["multipath_taps"]),
    ],
)
def test_what_the_technology_does_not_have_is_refused(technology, setting, words):
    with pytest.raises(ilacsim.InputError) as refusal:
        ilacsim.load_scenario("paper", [f"radio.technology={technology}", setting])
    assert [word for word in words if word not in str(refusal.value)] == []


def rate_bps(radio, loss_db):
    return uplink_rate_bps(radio, 10 ** (-np.asarray(loss_db, float) / 10))


def test_a_handset_spreads_its_power_over_as_many_blocks_as_pay():
    radio, losses_db = case(profile="field", radio__technology="lte").radio, np.arange(80, 160, 0.37)
    blocks = np.arange(1, 51)[:, None]
    snr = 0.2 * 10 ** (-losses_db / 10) / (10**-19.7 * 180e3 * blocks)
    by_blocks_bps = (snr >= 0.1) * 180e3 * blocks * np.minimum(0.4 * np.log2(1 + snr), 2)
    assert rate_bps(radio, losses_db) == pytest.approx(by_blocks_bps.max(axis=0))
    assert highest_rate_bps(radio) == 18e6
    assert rate_bps(radio, [147.4, 147.5]) == pytest.approx([0.4 * 180e3 * np.log2(1.1), 0], rel=0.02)


def test_an_nb_iot_device_is_slower_and_reaches_further():
    """5,072 bits in 32 ms; and TS 36.104's sensitivity for one tone of 3.75 kHz is 156.3 dB from 23 dBm."""
    radio = case(profile="field").radio
    assert highest_rate_bps(radio) == rate_bps(radio, 60) == pytest.approx(158_500)
    assert rate_bps(radio, 156.2) > 0 == rate_bps(radio, 156.4)
    assert highest_rate_bps(case(profile="field", radio__bandwidth_hz=360e3).radio) == pytest.approx(2 * 158_500)


@pytest.mark.parametrize(
    "keys",
    [
        {"technology": "nb-iot"},
        {"technology": "lte"},
        {"technology": "nr"},
        {"technology": "lte", "rate_model": "shannon"},
    ],
)
def test_the_gain_for_a_rate_is_the_least_that_gives_it(keys):
    radio = case(profile="field", radio=keys).radio
    wanted_bps = np.geomspace(50, min(highest_rate_bps(radio), 1e8) * 0.999, 2000)
    gain = gain_for_rate(radio, wanted_bps)
    assert (uplink_rate_bps(radio, gain * 1.000001) >= wanted_bps).all()
    assert (uplink_rate_bps(radio, gain * 0.999999) < wanted_bps).all()
    assert np.isnan(gain_for_rate(radio, np.array(np.nan)))


def test_tdd_gives_the_uplink_its_share():
    assert highest_rate_bps(case(profile="field", radio__technology="nr").radio) == pytest.approx(0.2 * 2 * 98.28e6)


@pytest.mark.parametrize(("technology", "serving"), [("nb-iot", ["a", "b"]), ("lte", ["a"]), ("nr", ["c"])])
def test_a_cell_list_serves_with_the_cells_of_the_technology(tmp_path, technology, serving):
    (path := tmp_path / "cells.csv").write_text("id,x_m,y_m,radio\na,0,0,LTE\nb,500,0,NB-IoT\nc,250,433,NR\n")
    scenario = case(stations=[], station_files=[{"path": str(path)}], radio__technology=technology)
    assert [station.id for station in scenario.stations if station.serves] == serving
