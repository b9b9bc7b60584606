"""Echoes and masts' clocks that stay for minutes, and the check of the tracks' radius."""

import numpy as np
import pytest

import ilacsim
from ilacsim.sim import streams
from ilacsim.sim.positioning.tracking.tracker import Tracker
from ilacsim.sim.radio.channel import Channel
from ilacsim.sim.state import Mobility
from tests.support import ONE_UAV, case, event

pytestmark = pytest.mark.usefixtures("without_forecasts")

LINKS = streams.entity_keys(1, "link", map(str, range(20_000)))
TIMES_S = np.array([0.0, 30.0, 1000.0])
AFTER_30_S = np.exp(-((30 / 120) ** 2))


def _correlations(values):
    return (values * values[:1].conj()).mean(axis=1).real / (np.abs(values[0]) ** 2).mean()


def _field(**keys):
    needs = {"users__rate_bps": 1e5, "users__horizontal_rmse_m": 25, "users__vertical_rmse_m": None}
    return case(profile="field", radio__shared=False, planner__fixed_uavs=ONE_UAV, **needs | keys)


@pytest.mark.parametrize("stands", [True, False])
def test_a_part_of_the_echoes_stays_for_minutes_while_someone_stands(stands):
    channel = Channel(_field())
    taps = channel.rayleigh_taps(LINKS, TIMES_S)[:, None]
    response = channel.with_lasting_echoes(taps, LINKS, TIMES_S, np.full((3, len(LINKS)), stands)).sum(axis=0)[0]
    assert _correlations(response) == pytest.approx([1, 0.3 * AFTER_30_S * stands, 0], abs=0.02)
    assert (np.abs(response) ** 2 < 0.1).mean() == pytest.approx(1 - np.exp(-0.1), abs=0.005)  # Still Rayleigh.


def test_half_of_a_masts_clock_error_stays_as_long_and_none_of_a_uavs():
    mast_s, uav_s = (Channel(_field()).anchor_clock_s(LINKS, TIMES_S, airborne) for airborne in (False, True))
    assert mast_s.std() == pytest.approx(1e-8, rel=0.02)
    assert _correlations(mast_s) == pytest.approx([1, 0.5 * AFTER_30_S, 0], abs=0.025)
    assert _correlations(uav_s) == pytest.approx([1, 0, 0], abs=0.025)


def test_someone_stands_before_and_after_a_walk():
    walk = event(10, "user_moves", "u1", speed_mps=1, waypoints_m=[[249.4, 191.1]])
    stand = Mobility(case(events=[walk])).stand(np.arange(2), np.array([5.0, 20, 35]))
    assert stand.T.tolist() == [[True, False, True], [True] * 3]


def test_tracks_no_longer_average_everything_away_and_say_so():
    brief, lasting = (
        ilacsim.validate(ilacsim.simulate(_field(**keys)))
        for keys in ({"radio__lasting_multipath_share": 0, "radio__lasting_clock_share": 0}, {})
    )
    assert lasting.summary["tracking"]["rmse_m"] > 1.3 * brief.summary["tracking"]["rmse_m"]
    assert lasting.check("track_coverage").verdict == "pass" and lasting.check("track_coverage").measured > 0.8


def test_people_on_roofs_are_not_green():
    theory = ilacsim.validate(ilacsim.simulate(_field(users__z_m=26.5))).headlines[2]
    assert theory.tone != "good" and "track" in theory.answer + theory.detail


def test_nor_are_a_few_of_them_among_people_in_the_street():
    users = [user.model_dump() | {"z_m": 26.5 if user.id == "u1" else 1.5} for user in _field().users]
    validation = ilacsim.validate(ilacsim.simulate(case(_field(), users=users)))
    assert not validation.failed and "from the assumed height" in validation.headlines[2].detail


def test_a_radius_that_is_far_too_small_fails_the_check(monkeypatch):
    honest = Tracker.follow

    def too_sure(*arguments):
        tracks = honest(*arguments)
        tracks["error_95_m"] /= 8
        return tracks

    monkeypatch.setattr(Tracker, "follow", too_sure)
    assert [check.name for check in ilacsim.validate(ilacsim.simulate(_field())).failed] == ["track_coverage"]
