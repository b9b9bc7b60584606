"""The positioning signals of LTE and NR: what is sent, and where."""

import numpy as np
import pytest

from ilacsim.sim.signal import pattern, receiver, samples
from ilacsim.sim.signal.pattern import Pattern, assign_colours
from tests.support import case

TS = receiver.BASIC_TIME_S
TC = TS / 64


def layout(technology, radio=(), **positioning):
    return case(radio={"technology": technology, **dict(radio)}, positioning=positioning).signal


def as_hex(bits):
    return f"{int(''.join(map(str, bits)), 2):0{len(bits) // 4}X}"


def bits_of(values):
    return (np.column_stack([values.real, values.imag]).ravel() < 0).astype(int)


@pytest.mark.parametrize(
    ("prs_id", "slot", "symbol", "channel_hz", "c_init", "first_bits", "sent_bits", "lowest"),
    [
        (0, 0, 3, 1.4e6, 11265, "779A1A4B", "42F295", 3),
        (1, 1, 2, 10e6, 52227, "8065A9ED", "D82BB5", 5),
        (301, 7, 6, 5e6, 38901339, "A18F1186", "B5F74D", 1),
        (4095, 19, 6, 20e6, 2033039359, "DD698CCD", "CCDEA1", 3),
    ],
)
def test_lte_vectors(prs_id, slot, symbol, channel_hz, c_init, first_bits, sent_bits, lowest):
    lte = layout("lte", {"channel_hz": channel_hz}, subframes=10)
    assert pattern.lte_seed(prs_id, slot, symbol) == c_init
    assert as_hex(pattern.gold_bits(c_init, 32)) == first_bits
    sent = samples.resource_grid(Pattern(lte, prs_id), 0)[(slot // 2 - 1) % 10, 7 * (slot % 2) + symbol]
    sent = np.delete(sent, len(sent) // 2)  # The standard's k does not count the empty subcarrier.
    is_free = (np.abs(np.arange(len(sent)) - len(sent) / 2 + 0.5) > 36) | (slot != 1)  # Of the PBCH.
    assert np.flatnonzero(sent).tolist() == [k for k in range(lowest, len(sent), 6) if is_free[k]]
    assert as_hex(bits_of(sent[sent != 0])[:24]) == sent_bits


@pytest.mark.parametrize(
    ("prs_id", "slot", "symbol", "c_init", "first_bits"),
    [
        (0, 0, 0, 1024, "23DBD385"),
        (1, 0, 2, 9217, "677AFAB4"),
        (1031, 9, 5, 6221831, "B027D3A9"),
        (4095, 79, 13, 212763647, "3D01C76A"),
    ],
)
def test_nr_vectors(prs_id, slot, symbol, c_init, first_bits):
    assert pattern.nr_seed(prs_id, slot, symbol) == c_init
    assert as_hex(pattern.gold_bits(c_init, 32)) == first_bits
    if symbol >= 2 and slot < 16:
        sent = samples.resource_grid(Pattern(layout("nr", subframes=16), prs_id), 0)[slot, symbol]
        assert as_hex(bits_of(sent[sent != 0])[:32]) == first_bits


@pytest.mark.parametrize(
    ("comb", "staggering"),
    [(2, [0, 1]), (4, [0, 2, 1, 3]), (6, [0, 3, 1, 4, 2, 5]), (12, [0, 6, 3, 9, 1, 7, 4, 10, 2, 8, 5, 11])],
)
def test_nr_staggers_its_comb(comb, staggering):
    grid = samples.resource_grid(Pattern(layout("nr", comb=comb), 1), 0)[0, 2:]
    expected = [list(range((1 + offset) % comb, 12 * 272, comb)) for offset in staggering * (12 // comb)]
    assert [np.flatnonzero(symbol).tolist() for symbol in grid] == expected


@pytest.mark.parametrize(
    ("keys", "elements"),
    [
        ({}, 16 * 50),
        ({"pbch_ports": 4}, 14 * 50),
        ({"prs_blocks": 25, "subframes": 4}, 4 * 16 * 25),
        ({"subframes": 6}, 6 * 16 * 50 - 2 * 12),  # PSS and SSS of subframe 5.
        ({"subframes": 10}, 10 * 16 * 50 - 4 * 12 - 3 * 12),  # And of subframe 0, with three symbols of the PBCH.
    ],
)
def test_lte_leaves_room_for_the_cells_own_signals(keys, elements):
    assert Pattern(layout("lte", **keys), 2).counts.sum() == elements


def test_psi_of_an_even_band():
    """Σ i² of n subcarriers is n (n² − 1) / 12, and each is sent twice."""
    spread = 2 * 3264 * (3264**2 - 1) / 12
    assert layout("nr").weakest_pattern().psi_s2 == pytest.approx(
        1 / (8 * np.pi**2 * 30e3**2 * spread), rel=1e-9, abs=0
    )


@pytest.mark.parametrize(("technology", "subframes"), [("lte", 1), ("lte", 2), ("lte", 4), ("lte", 6), ("nr", 4)])
def test_muting_slots_never_overlap(technology, subframes):
    signal = layout(technology, subframes=subframes, interference=True)
    sent = np.concatenate([signal.first_subframe(3, slot) + np.arange(subframes) for slot in range(16)])
    assert len(set(sent)) == len(sent)
    assert technology == "nr" or subframes > 4 or (sent % 5).all()


def test_a_short_period_has_room_for_fewer_muting_slots():
    assert layout("lte", period_s=0.005, interference=True).most_muting_slots == 4
    assert layout("nr", period_s=0.004, subframes=4, interference=True).most_muting_slots == 2


def test_muting_strings():
    assert layout("nr", subframes=4, muting_a="0110").sent_subframes().tolist() == [1, 2]
    assert layout("nr", period_s=0.02).unmuted("100000", np.arange(13)).nonzero()[0].tolist() == [0, 6, 12]


def test_anchors_take_a_muting_slot_each_before_they_share_one():
    signal = layout("lte", interference=True)
    for anchors in (5, 16, 40):
        colours, _ = assign_colours(signal, np.ones((anchors, 3)), {})
        assert len(set(colours)) == anchors
        assert np.bincount(np.array(colours) // 6).max() == -(-anchors // 16)


@pytest.mark.parametrize(
    ("technology", "keys", "unit_s", "given", "middles", "widths"),
    [
        ("lte", {}, TS, [0.2, -4097, 15392], [0.5, -4098.5, np.nan], [1, 5, 5]),
        ("lte", {"rstd_step_tc": 32}, TS, [0.2, -0.7, 5000.2], [0.25, -0.75, 5000.5], [0.5, 0.5, 1]),
        ("nr", {}, TC, [5, -1, 985_100], [6, -2, np.nan], [4, 4, 4]),
    ],
)
def test_rstd_steps(technology, keys, unit_s, given, middles, widths):
    middle_s, width_s = receiver.reported(layout(technology, **keys), np.array(given) * unit_s)
    assert middle_s / unit_s == pytest.approx(middles, nan_ok=True)
    assert width_s / unit_s == pytest.approx(widths)
