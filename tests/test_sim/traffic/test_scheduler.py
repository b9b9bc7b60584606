"""The scheduler on a test bench: given links, and no radio."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from ilacsim.scenarios.model.radio.sharing import TRAFFIC
from ilacsim.sim import streams
from ilacsim.sim.traffic.cells import SharedCells
from ilacsim.sim.traffic.scheduler import KINDS
from tests.support import examples


def bench(places, duration_s, uplink=(-1,), limited=False, seed=1, **settings):
    traffic = np.zeros(len(places), TRAFFIC)
    traffic["people"], traffic["session_s"] = 1, 30
    for row, place in zip(traffic, places, strict=True):
        for name in place.keys() - {"priority"}:
            row[name] = place[name]
    priority = np.array([place.get("priority", 1.0) for place in places])
    keys = streams.entity_keys(seed, "user", map(str, range(len(places))))
    cells = SharedCells(traffic, priority, keys, duration_s, **settings)
    cells.set_backhaul(np.array(uplink), np.full(len(uplink), limited))
    cells.set_present(np.ones(len(places), bool), 0.0)
    return cells


def run(cells, link_bps, start_s, end_s, cell=0, probe=False):
    link_bps = np.array(link_bps, float)
    return cells.run(np.broadcast_to(cell, link_bps.shape), link_bps, float(start_s), float(end_s), probe)


def delays_s(cells, place):
    own = cells.state.messages[cells.message_flows() // len(KINDS) == place]
    return own["delivered_s"] - own["created_s"]


@pytest.mark.parametrize("load", [0.3, 0.6, 0.9])
def test_messages_take_what_processor_sharing_says(load):
    """Each takes size / (C (1 − ρ)), whatever its size and its link. First come, first served would differ by 15 %."""
    places = [{"message_bits": 1e3, "messages_per_s": 500 * load}, {"message_bits": 2e3, "messages_per_s": 50 * load}]
    cells = bench(places, 4000)
    run(cells, [1e6, 2e5], 0, 4000)
    for place, alone_s in enumerate((1e-3, 1e-2)):
        assert np.nanmean(delays_s(cells, place)) == pytest.approx(alone_s / (1 - load), rel=0.05)


def sessions_under_way(cells, duration_s, every_s):
    table, times_s = cells.close(duration_s), np.arange(0.5, duration_s, every_s)
    return np.searchsorted(np.sort(table["start_s"]), times_s) - np.searchsorted(np.sort(table["ended_s"]), times_s)


def assert_drawn_from(counts, chances):
    """A χ² test at 0.1 %, with the rare counts pooled."""
    seen, expected = np.bincount(counts, minlength=len(chances)), len(counts) * chances / chances.sum()
    rare = expected < 5
    seen, expected = (np.append(values[~rare], [values[rare].sum()] * int(rare.any())) for values in (seen, expected))
    assert stats.chisquare(seen, expected).pvalue > 0.001


def test_sessions_follow_the_binomial_law():
    cells = bench([{"people": people, "session_bps": 1e3, "idle_s": 90} for people in (1, 6, 13)], 600_000)
    run(cells, [1e6] * 3, 0, 600_000)
    assert_drawn_from(sessions_under_way(cells, 600_000, 150), stats.binom.pmf(np.arange(21), 20, 0.25))


def test_a_run_starts_in_the_steady_state():
    cells = bench([{"people": 10_000, "session_bps": 1e3, "idle_s": 270}], 10)
    assert cells.state.users["sessions"][0] == pytest.approx(1000, abs=3 * 30)


def test_priority_comes_first_then_sessions_then_fairness():
    always = {"session_bps": 1e5, "people": 2}
    flood = {"message_bits": 1e9, "messages_per_s": 100.0}
    cells = bench([always | {"priority": 2}, always, always, flood], 10, data_share=0.9)
    # The first take 0.4 of the time. Of the 0.5 left, the second need 0.1, and the third would need 2.
    assert run(cells, [5e5, 2e6, 1e5, 1e6], 0, 10, probe=True) == pytest.approx([1e5, 1e5, 2e4, 0])
    assert cells.take_use()[0] == pytest.approx([4, 1, 4, 0])
    cells = bench([always, flood | {"priority": 2}], 10)
    run(cells, [1e6, 1e6], 0, 1)
    assert run(cells, [1e6, 1e6], 1, 10, probe=True)[0] == 0


def test_a_backhaul_link_is_shared_by_all_behind_it():
    """Cell 2 sends through 1, and 1 through 0, whose link to the base is the bottleneck."""
    places = [{"session_bps": 4e5}, {"session_bps": 4e5}, {"session_bps": 6e5, "priority": 2}]
    cells = bench(places, 10, uplink=[-1, 0, 1], limited=True, link_bps=1e6)
    assert run(cells, [1e7] * 3, 0, 10, cell=[0, 1, 2], probe=True) == pytest.approx([2e5, 2e5, 6e5])


def test_messages_wait_for_a_cell_and_go_when_there_is_one():
    cells = bench([{"message_bits": 1e3, "messages_per_s": 1.0}], 200)
    run(cells, [0], 0, 100, cell=-1)
    waiting_bits = cells.waiting_bits()[0]
    run(cells, [1e6], 100, 200)
    early = cells.state.messages[cells.state.messages["created_s"] < 100]
    assert waiting_bits == 1e3 * len(early) > 0
    assert early["delivered_s"] == pytest.approx(100 + waiting_bits / 1e6, abs=0.01)


place = st.fixed_dictionaries({
    "people": st.integers(0, 30), "priority": st.sampled_from([1, 2, 3]), "idle_s": st.sampled_from([0, 5, 100]),
    "session_bps": st.sampled_from([0, 1e4, 1e6]), "session_s": st.sampled_from([1, 30]),
    "message_bits": st.sampled_from([8, 1e4, 1e7]), "messages_per_s": st.sampled_from([0, 0.1, 20]),
    "report_bits": st.just(480), "reports_per_s": st.sampled_from([0, 0.2]),
})  # fmt: skip


@settings(max_examples=examples(60), derandomize=True, deadline=None)
@given(st.lists(place, min_size=1, max_size=8), st.integers(0, 1000), st.booleans())
def test_nothing_is_overbooked_and_no_byte_goes_missing(places, seed, limited):
    rng, steps = np.random.default_rng(seed), 30
    cells = bench(places, steps, uplink=[-1, 0, 1, -1], limited=limited, seed=seed, data_share=0.8, link_bps=3e5)
    flow = cells.message_flows()
    place_of, bits = flow // len(KINDS), cells.state.flows["bits"].ravel()[flow]
    carried_bits = np.zeros(len(places))
    for step in range(steps):
        is_present = rng.random(len(places)) < 0.9
        cells.set_present(is_present, float(step))
        cell = np.where(is_present, rng.integers(-1, 4, len(places)), -1)
        run(cells, rng.choice([0, 1e4, 1e6, 1e7], len(places)) * (cell >= 0), step, step + 1, cell, probe=True)
        used_s, own_bits = cells.take_use()
        carried_bits += own_bits
        by_cell_s, by_cell_bits = (np.bincount(cell + 1, values, 5) for values in (used_s, own_bits))
        assert by_cell_s[0] == 0 and by_cell_s.max() <= 0.8 + 1e-9 and used_s.min() >= 0
        assert not limited or max(by_cell_bits[1:4].sum(), by_cell_bits[4]) <= 3e5 * (1 + 1e-9)
    messages = cells.state.messages
    is_delivered = np.isfinite(messages["delivered_s"])
    assert (messages["delivered_s"] >= messages["created_s"])[is_delivered].all()
    assert (1 * is_delivered + cells.is_lost + cells.is_void).max(initial=0) <= 1
    sent, delivered, lost = (
        np.bincount(place_of, bits * chosen, len(places)) for chosen in (~cells.is_void, is_delivered, cells.is_lost)
    )
    assert sent == pytest.approx(delivered + lost + cells.waiting_bits())
    assert (delivered <= carried_bits * (1 + 1e-9)).all()
    only_messages = np.array([not (place["session_bps"] and place["people"]) for place in places])
    assert (carried_bits <= sent * (1 + 1e-9))[only_messages].all()
