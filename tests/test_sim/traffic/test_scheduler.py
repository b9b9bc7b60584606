"""The scheduler on a test bench: given links, and no radio."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from ilacsim.planner.theory.connections import engset
from ilacsim.scenarios.model.radio.cell import LinkRates
from ilacsim.scenarios.model.radio.sharing import TRAFFIC
from ilacsim.sim import streams
from ilacsim.sim.traffic.cells import SharedCells
from ilacsim.sim.traffic.scheduler import KINDS, USE
from tests.support import examples


def bench(places, duration_s, uplink=(-1,), limited=False, seed=1, connections=np.inf, **settings):
    traffic = np.zeros(len(places), TRAFFIC)
    traffic["people"], traffic["session_s"] = 1, 30
    for row, place in zip(traffic, places, strict=True):
        for name in place.keys() - {"priority"}:
            row[name] = place[name]
    for name in ("messages_per_s", "reports_per_s"):
        traffic[name] *= traffic["people"] > 0
    priority = np.array([place.get("priority", 1.0) for place in places])
    keys = streams.entity_keys(seed, "user", map(str, range(len(places))))
    cells = SharedCells(traffic, priority, keys, duration_s, **settings)
    cells.set_cells(np.full(len(uplink), connections), np.array(uplink), np.full(len(uplink), limited))
    cells.set_present(np.ones(len(places), bool), 0.0)
    return cells


def run(cells, link_bps, start_s, end_s, cell=0, probe=False, downlink_bps=1e9, direction=0):
    """Each link's rate is in proportion to its share of the cell, as a strong phone's is."""
    link_bps = np.array(link_bps, float)
    rates = LinkRates(np.ones(1), link_bps[None], np.multiply(downlink_bps, link_bps > 0))
    cells.set_links(np.broadcast_to(cell, link_bps.shape), rates, np.ones(len(link_bps)))
    found = cells.run(float(start_s), float(end_s), probe)
    return found[direction] if probe else None


def used(cells):
    return dict(zip(USE, cells.take_use(), strict=True))


def message_flows(cells):
    return np.searchsorted(cells.state.flows["end"].ravel(), np.arange(len(cells.state.messages)), "right")


def delays_s(cells, place):
    own = cells.state.messages[message_flows(cells) // len(KINDS) == place]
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
    assert cells.state.users["calling"][0] == pytest.approx(1000, abs=3 * 30)


def test_priority_comes_first_then_sessions_then_fairness():
    always = {"session_bps": 1e5, "people": 2}
    flood = {"message_bits": 1e9, "messages_per_s": 100.0}
    cells = bench([always | {"priority": 2}, always, always, flood], 10, data_share=0.9)
    # The first take 0.4 of the time. Of the 0.5 left, the second need 0.1, and the third would need 2.
    assert run(cells, [5e5, 2e6, 1e5, 1e6], 0, 10, probe=True)[:3] == pytest.approx([1e5, 1e5, 2e4])
    assert used(cells)["uplink_s"] == pytest.approx([4, 1, 4, 0])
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


def engsets_chances(people, odds, connections):
    """Of each number of people who hold a connection or wait for one, from the balance of the states."""
    steps = (people - np.arange(people)) * odds / np.minimum(np.arange(1, people + 1), connections)
    chances = np.cumprod([1, *steps])
    return chances / chances.sum()


def test_waiting_follows_engsets_law():
    cells = bench(
        [{"people": people, "session_bps": 1e3, "idle_s": 90} for people in (1, 6, 13)], 600_000, connections=6
    )
    run(cells, [1e6] * 3, 0, 600_000)
    chances = engsets_chances(20, 30 / 90, 6)
    assert_drawn_from(sessions_under_way(cells, 600_000, 200), chances)
    queue = chances @ np.maximum(np.arange(21) - 6, 0)
    assert cells.state.sessions["waited_s"].sum() / 600_000 == pytest.approx(queue, rel=0.05)


@pytest.mark.parametrize(
    ("people", "share", "connections"), [(20, 0.25, 6), (400, 0.15, 64), (300, 0.5, 64), (9, 0.5, 9)]
)
def test_the_planners_formula_is_engsets(people, share, connections):
    chances = engsets_chances(people, share / (1 - share), connections)
    full = chances[connections:].sum() if people > connections else 0
    expected = full, chances @ np.maximum(np.arange(people + 1) - connections, 0)
    assert engset(*np.array([[people], [share], [connections]], float))[:, 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("traffic", "share"),
    [
        ({"session_bps": 1e3, "idle_s": 270}, 1 - 0.9 * np.exp(-10 / 270)),
        ({"message_bits": 1e3, "messages_per_s": 200 / 100}, 1 - np.exp(-10 / 100)),
        ({"report_bits": 480, "reports_per_s": 200 / 100}, 10 / 100),
    ],
    ids=["sessions", "messages", "reports"],
)
def test_a_connection_is_held_until_it_has_been_idle(traffic, share):
    cells = bench([{"people": 200, **traffic}], 20_000, release_s=10.0)
    run(cells, [1e7], 0, 20_000)
    assert used(cells)["connected_s"] / 20_000 == pytest.approx(200 * share, rel=0.03)


@pytest.mark.parametrize("idle_s", [0, 30])
def test_a_higher_priority_gets_the_next_connection(idle_s):
    """Ten connections with calls of 30 s free one every 3 s, even those of people who never pause."""
    crowd, team = (
        {"people": 60, "session_bps": 1e3, "idle_s": idle_s},
        {"session_bps": 1e3, "idle_s": 100, "priority": 2},
    )
    cells = bench([crowd, team], 200_000, connections=10)
    run(cells, [1e6] * 2, 0, 200_000)
    sessions = cells.close(200_000)
    crowd_s, team_s = (sessions["waited_s"][sessions["user"] == user].mean() for user in (0, 1))
    assert team_s == pytest.approx(3, rel=0.1) and crowd_s > 100


def test_connections_of_people_without_sessions_are_released_on_time():
    """Each message holds its sender's connection for 10 s, or until their next one."""
    cells = bench([{"people": 200, "message_bits": 1.0, "messages_per_s": 1.0}], 300, release_s=10.0)
    messages = cells.state.messages
    for step in range(300):
        run(cells, [1e12], step, step + 1)
        recent = messages[(step - 9 < messages["created_s"]) & (messages["created_s"] < step + 1)]
        assert cells.state.users["connected"][0] == len(set(recent["person"]))


def test_calls_that_piled_up_are_given_up_when_their_cell_is_relieved():
    """Of 200 people, 14 connections keep 14 × 9 idle and 74 calling. Of the 60 who wait, 14 would still be talking."""
    cells = bench([{"people": 100, "session_bps": 1e3, "idle_s": 270}] * 2, 2000, uplink=[-1, -1], connections=14)
    run(cells, [1e6] * 2, 0, 1000)
    assert cells.state.users["calling"].sum() == pytest.approx(74, abs=30)
    run(cells, [1e6] * 2, 1000, 1001, cell=[0, 1])
    assert cells.state.users["calling"].sum() == pytest.approx(28, abs=12)


def test_the_downlink_is_shared_by_its_own_needs():
    """The first two need 0.2 and 0.3 of it. The third would need 2, and gets the rest."""
    cells = bench([{"session_bps": 1e3, "downlink_bps": 6e5}] * 3, 10)
    got_bps = run(cells, [1e6] * 3, 0, 10, probe=True, downlink_bps=[3e6, 2e6, 3e5], direction=1)
    assert got_bps == pytest.approx([6e5, 6e5, 1.5e5])


def test_one_device_has_only_its_own_power_for_its_messages():
    """Half of the channel gives a device 0.8 of what the whole does, so two carry 1.6 times as much as one."""
    for people, carried_bps in ((1, 1e6), (2, 1.6e6)):
        cells = bench([{"people": people, "message_bits": 1e9, "messages_per_s": 1000.0}], 10)
        cells.set_links(
            np.zeros(1, int), LinkRates(np.array([0.5, 1]), np.array([[8e5], [1e6]]), np.ones(1)), np.ones(1)
        )
        cells.run(0.0, 10.0)
        assert used(cells)["carried_bits"] / 10 == pytest.approx(carried_bps, rel=0.01)


place = st.fixed_dictionaries({
    "people": st.integers(0, 30), "priority": st.sampled_from([1, 2, 3]), "idle_s": st.sampled_from([0, 5, 100]),
    "session_bps": st.sampled_from([0, 1e4, 1e6]), "session_s": st.sampled_from([1, 30]),
    "downlink_bps": st.sampled_from([0, 1e5]),
    "message_bits": st.sampled_from([8, 1e4, 1e7]), "messages_per_s": st.sampled_from([0, 0.1, 20]),
    "report_bits": st.just(480), "reports_per_s": st.sampled_from([0, 0.2]),
})  # fmt: skip


@settings(max_examples=examples(60), derandomize=True, deadline=None)
@given(st.lists(place, min_size=1, max_size=8), st.integers(0, 1000), st.booleans(), st.sampled_from([1, 9, 999]))
def test_nothing_is_overbooked_and_no_byte_goes_missing(places, seed, limited, connections):
    rng, steps = np.random.default_rng(seed), 30
    limits = {"data_share": 0.8, "link_bps": 3e5, "connections": connections, "release_s": 2.0}
    cells = bench(places, steps, uplink=[-1, 0, 1, -1], limited=limited, seed=seed, **limits)
    flow = message_flows(cells)
    place_of, bits = flow // len(KINDS), cells.state.flows["bits"].ravel()[flow]
    carried_bits = np.zeros(len(places))
    for step in range(steps):
        is_present = rng.random(len(places)) < 0.9
        cells.set_present(is_present, float(step))
        cell = np.where(is_present, rng.integers(-1, 4, len(places)), -1)
        run(cells, rng.choice([0, 1e4, 1e6, 1e7], len(places)) * (cell >= 0), step, step + 1, cell, True, 1e6)
        use = used(cells)
        used_s, own_bits = use["uplink_s"], use["carried_bits"]
        assert np.bincount(cell + 1, use["connected_s"]).max() <= connections + 1e-9
        assert np.bincount(cell + 1, use["downlink_s"]).max() <= 0.8 + 1e-9
        carried_bits += own_bits
        by_cell_s, by_cell_bits = (np.bincount(cell + 1, values, 5) for values in (used_s, own_bits))
        assert by_cell_s[0] == 0 and by_cell_s.max() <= 0.8 + 1e-9 and used_s.min() >= 0
        assert not limited or max(by_cell_bits[1:4].sum(), by_cell_bits[4]) <= 3e5 * (1 + 1e-9)
    messages = cells.state.messages
    is_delivered = np.isfinite(messages["delivered_s"])
    assert (messages["delivered_s"] >= messages["created_s"])[is_delivered].all()
    assert (1 * is_delivered + cells.is_lost + ~messages["is_sent"]).max(initial=0) <= 1
    sent, delivered, lost = (
        np.bincount(place_of, bits * chosen, len(places))
        for chosen in (messages["is_sent"], is_delivered, cells.is_lost)
    )
    assert sent == pytest.approx(delivered + lost + cells.waiting_bits())
    assert (delivered <= carried_bits * (1 + 1e-9)).all()
    only_messages = np.array([not (place["session_bps"] and place["people"]) for place in places])
    assert (carried_bits <= sent * (1 + 1e-9))[only_messages].all()
