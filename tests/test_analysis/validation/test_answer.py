"""The first sentences are true, and a reader who knows no radio can follow them."""

import json
import re
from string import Formatter

import pytest

import ilacsim
from ilacsim.analysis.report.answer import plan_answer
from ilacsim.analysis.report.wording import duration_text, main_reason
from ilacsim.analysis.results import plan_in_words
from ilacsim.planner.evaluation.unserved import UnservedCause
from ilacsim.planner.plan import Unserved
from ilacsim.scenarios.hooks import NO_HOOKS
from ilacsim.scenarios.loading.plausible_worlds import plausible_worlds
from ilacsim.sim.sizing import planned_fleet
from tests.support import CASES, VERDICTS, case, errors_m, event, first_screen, places

JARGON = re.compile(
    r"(?<![.\"])\b(anchors?|RMSE|CRLB|opt.D|fad(e|es|ing)|shadow\w*|multipath|backhaul|gateways?|carriers?|cells?|channels?|spectrum"
    r"|uplink|fix(es)?|roots?|prior|rates?|dB|SNR|[kM]Hz|RMa|EPA|LTE|grid|jitter|outage|marginal|bound|median|relays?)\b",
    re.IGNORECASE,
)
PHONES = {"profile": "field", "radio__technology": "lte", "radio__channels": 6}


def answer_of(scenario):
    plan = ilacsim.plan(scenario)
    answer, headlines = plan_in_words(scenario, plan, NO_HOOKS)
    check_the_words(scenario, answer, headlines)
    return plan, first_screen(answer, headlines)


def check_the_words(scenario, answer, headlines):
    """Only a researcher's second sentence has the field's terms, and no run of seven words comes twice."""
    text = first_screen(answer, headlines)
    assert not JARGON.search(
        text if scenario.profile == "field" else re.sub(r"The (RMSE|bound|predicted) .*?\. ", "", text)
    )
    words = re.findall(r"[\w.%]+", text.lower())
    runs = [" ".join(words[start : start + 7]) for start in range(len(words) - 6)]
    assert len(runs) == len(set(runs)), text


@pytest.mark.parametrize("path", sorted(VERDICTS.glob("*.toml")), ids=lambda path: path.stem)
def test_whatever_goes_wrong_is_said_in_plain_words(path):
    scenario = ilacsim.load_scenario(path)
    validation = ilacsim.validate(ilacsim.simulate(case(path, duration_s=min(scenario.duration_s, 600))))
    plan, service, _ = validation.headlines
    check_the_words(scenario, validation.answer, validation.lines[:-1])
    assert validation.answer.tone != "good" or (plan.tone, service.tone) == ("good", "good")
    assert validation.summary["answer"] == list(validation.answer.sentences)


def test_people_are_counted_with_the_uavs_and_without():
    """A mast reaches those beside it, and nobody 30 km away. Those who ask for nothing are not counted."""
    users = places("near", [[20, 0, 1.5], [0, 30, 1.5]], rate_bps=2e4, people=7)
    users += places("far", [[30_000, 0, 1.5]], rate_bps=2e4, people=40) + places("idle", [[5, 5, 1.5]], people=3)
    mast, area = [{"id": "mast", "x_m": 0, "y_m": 0}], {"x_m": [29_500, 30_500], "y_m": [-500, 500]}
    _, text = answer_of(case(users=users, stations=mast, area=area, fleet__base_m=[30_000, 200], **PHONES))
    assert text.startswith("Keep 1 UAV (drone) in the air")
    assert "serves all 54 people at 3 places" in text and "alone would serve 14 people at 2 places." in text
    assert "What limits it: the reach of the signal." in text


@pytest.mark.parametrize(
    ("people", "rate_bps", "limit"),
    [(30, 320e3, "the air time for all who send at once"), (40, 24e3, "the connections")],
)
def test_a_crowd_is_limited_by_its_number_and_not_by_the_signal(people, rate_bps, limit):
    """Each place sends 9.6 of the 18 Mbit/s that 10 MHz of LTE carry, or holds 40 of a UAV's 64 connections."""
    users = places("camp", [[0, 0, 1.5], [60, 0, 1.5]], rate_bps=rate_bps, people=people, idle_s=0)
    plan, text = answer_of(case(users=users, stations=[], area={"x_m": [-200, 200], "y_m": [-200, 200]}, **PHONES))
    assert len(plan.uavs) == 2 and f"What limits it: {limit}" in text
    assert "Without UAVs nobody is served" in text and "Locating people was not asked for" in text


def test_a_crowd_that_is_served_only_now_and_then_is_told_so():
    users = places("camp", [[0, 0, 1.5]], rate_bps=24e3, people=900, session_s=5, idle_s=3595)
    _, text = answer_of(case(users=users, stations=[], **PHONES))
    assert "all 900 people" in text and "each can call or send data for 5 seconds an hour" in text


def test_positions_are_named_where_the_masts_carry_the_data():
    _, text = answer_of(case(users=places("u", [[250, 150, 1.5]], rate_bps=5e4, horizontal_rmse_m=5)))
    assert "What limits it: locating people" in text and text.startswith("The plan has 1 UAV, proven")
    assert "would serve nobody; 1 user could send data, but not be located" in text
    assert "paper's ideal world" in text and "no spares for empty batteries" in text


def test_a_number_that_leaves_the_load_out_is_not_to_be_acted_on():
    _, text = answer_of(case(CASES / "town-1.toml", profile="field", radio__shared=False))
    assert "Do not act on this number" in text


def test_the_time_until_service_is_that_of_the_run(triangle_run):
    deployed_s = triangle_run.facts["fleet"]["deployed_s"]
    assert planned_fleet(triangle_run.scenario, triangle_run.plan, NO_HOOKS)["deployed_s"] == pytest.approx(deployed_s)
    assert (
        f"In place {duration_text(deployed_s, rounded_up=True)} after" in ilacsim.validate(triangle_run).lines[2].answer
    )


def test_a_researcher_gets_the_plan_and_then_the_errors_against_the_bound(triangle_run):
    plan, errors, *others = ilacsim.validate(triangle_run).answer.sentences
    fixes = triangle_run.fixes.query("settled")
    east_m, north_m, up_m = errors_m(fixes).T
    squares = [east_m**2 + north_m**2, up_m**2, fixes["crlb_horizontal_m"] ** 2, fixes["crlb_vertical_m"] ** 2]
    assert plan.startswith(f"The plan has {len(triangle_run.plan.uavs)} UAV") and len(others) <= 4
    said_m = list(map(float, re.findall(r"([\d.]+) m\b", errors)))
    assert said_m == pytest.approx([square.mean() ** 0.5 for square in squares], rel=0.005)


def test_the_signal_is_not_blamed_where_the_rates_alone_take_fewer_uavs():
    plan, text = answer_of(ilacsim.load_scenario("paper"))
    assert len(ilacsim.plan(case("paper", users__opt_d=None)).uavs) < len(plan.uavs)
    assert "What limits it: carrying data and locating people from the same UAVs" in text


@pytest.mark.parametrize("technology", [{}, PHONES])
def test_a_real_place_says_if_its_radio_is_not_for_phones(technology):
    users = places("u", [[250, 150, 1.5]], rate_bps=1e4)
    _, text = answer_of(case({"users": users, "profile": "field"}, **technology))
    assert ("not for phones" in text) == (not technology) and text.startswith("Keep 1 UAV")


@pytest.mark.parametrize(
    ("duration_s", "text"), [(1, "1 second"), (44.2, "45 seconds"), (121, "3 minutes"), (9000, "2.5 hours")]
)
def test_a_wait_is_never_rounded_down(duration_s, text):
    assert duration_text(duration_s, rounded_up=True) == text


def plain_reason(cause, **details):
    return main_reason([Unserved(user="u", requirement="opt_d", cause=cause, details=details, reason="Any words.")])


@pytest.mark.parametrize("cause", sorted(set(UnservedCause) - {UnservedCause.UNKNOWN}))
def test_each_cause_has_plain_words_that_use_only_its_own_details(cause):
    details = {name: 77 for _, name, _, _ in Formatter().parse(cause.reason) if name}
    plain = plain_reason(cause, **details)
    assert not JARGON.search(plain) and "Any words" not in plain


def test_plain_words_carry_the_figures_of_their_cause():
    assert "it takes 4 frequencies" in plain_reason("spectrum", channels_needed=4, channels=1)
    assert "a 90 Wh battery; it takes 150 Wh" in plain_reason("battery", battery_wh=90.0, needed_wh=150)


def test_a_format_1_plan_gets_as_data_what_it_said_in_sentences(tmp_path):
    misses = [
        {"user": "a", "requirement": "rate_bps", "required": 50.0, "reason": "the fleet is too small: 3 are needed"},
        {"user": "b", "requirement": "rate_bps", "required": 1e5, "reason": "every {carrier} is taken"},
    ]
    risks = [
        {"world": "as planned", "users_served": 2, "question": ""},
        {"world": "the loss of north mast", "users_served": 0, "question": ""},
        {"world": "worse clocks", "users_served": 1, "question": "how well they keep time"},
    ]
    notes = ["Made with your own code (method=greedy, extra_loss_db=f.<locals>.<lambda>), which is not stored."]
    stored = {"format": 1, "uavs": [], "unserved": misses, "risks": risks, "notes": notes}
    (tmp_path / "plan.json").write_text(json.dumps(stored))
    plan = ilacsim.load_plan(tmp_path)
    assert plan.fleet_too_small and [miss.is_implied for miss in plan.unserved] == [True, False]
    assert main_reason(plan.unserved[1:]) == "every {carrier} is taken"
    assert [(risk.kind, risk.node) for risk in plan.risks] == [
        ("as_planned", None),
        ("loss", "north mast"),
        ("world", None),
    ]
    assert plan.hooks == {"method": "greedy", "extra_loss_db": "f.<locals>.<lambda>"}


def test_a_fleet_is_too_small_by_its_cause_and_not_by_its_words():
    far_apart = places("u", [[20, 20, 1.5], [580, 580, 1.5]], rate_bps=3e6)
    plan = ilacsim.plan(case(users=far_apart, stations=[], fleet__size=1))
    miss = plan.unserved[0]
    assert (miss.cause, miss.details) == ("fleet_too_small", {"uavs_needed": 2})
    assert ilacsim.Plan(uavs=[], unserved=[miss.model_copy(update={"reason": "Other words."})]).fleet_too_small
    assert not ilacsim.Plan(uavs=[], unserved=[miss.model_copy(update={"cause": "rate"})]).fleet_too_small


@pytest.mark.parametrize("changes", [{}, PHONES])
def test_each_standard_world_has_its_plain_words(changes):
    conditions = [plausible.condition for plausible in plausible_worlds(case(**changes))]
    assert all(conditions) and not JARGON.search(" ".join(conditions))


def test_nobody_is_said_to_have_moved_who_did_not():
    scenario = case(users=places("u", [[250, 150, 1.5]], rate_bps=2e4), stations=[], duration_s=200, **PHONES)
    validation = ilacsim.validate(ilacsim.simulate(scenario))
    text = first_screen(validation.answer, validation.lines)
    assert "Locating people was not asked for" in text and "moved" not in text


def test_masts_that_cannot_be_used_are_not_said_to_fall_short():
    _, text = answer_of(
        case(users=places("u", [[250, 150, 1.5]], rate_bps=2e6), stations__serves=False, stations__anchor=False)
    )
    assert "none of the given masts can be used" in text


def test_a_real_place_that_says_it_is_flat_is_reminded_of_that():
    keys = {"users": places("u", [[250, 150, 1.5]], rate_bps=2e4), "stations": [], **PHONES}
    _, text = answer_of(case(origin={"lat_deg": 46, "lon_deg": 8}, terrain__flat=True, **keys))
    assert "taken to be flat" in text and "no working mast was given" in text
    assert "flat" not in answer_of(case(**keys))[1]


@pytest.mark.parametrize(("base_km", "is_said"), [(0.1, False), (8, True)])
def test_a_fleet_that_is_mostly_on_its_way_is_explained(base_km, is_said):
    """At 8 km, the flight there and back in the design wind takes most of a battery."""
    users = places("u", [[0, 0, 1.5]], rate_bps=2e4)
    _, text = answer_of(case(users=users, stations=[], fleet__base_m=[1000 * base_km, 0], duration_s=3600, **PHONES))
    assert ("a nearer base or larger batteries" in text) == is_said


@pytest.mark.parametrize(("battery_wh", "why"), [(100, "they are beyond the range"), (526, "")])
def test_an_answer_that_serves_nobody_begins_with_why(battery_wh, why):
    """Either no UAV gets there, or those that locate the people have no link that could carry their data."""
    users = places("camp", [[633, 9, 1.5]], rate_bps=2e6, horizontal_rmse_m=15, people=30)
    keys = {"backhaul__capacity_bps": 1e6, "fleet__base_m": [999, 1111], "fleet__battery_wh": battery_wh}
    _, text = answer_of(case({"users": users}, planner__effort=0.1, **PHONES, **keys))
    assert text.startswith(f"Nobody can be served, as {why}") and "What limits it" not in text


def test_a_uav_that_is_lost_later_is_not_why_nobody_is_served():
    users = places("camp", [[633, 9, 1.5]], rate_bps=2e6, horizontal_rmse_m=15, people=30)
    scenario = case({"users": users}, backhaul__capacity_bps=1e6, planner__effort=0.1, **PHONES)
    plan = ilacsim.plan(scenario)
    lost = plan.model_copy(update={"unserved": (plan.unserved[0].model_copy(update={"cause": "fleet_too_small"}),)})
    answer = plan_answer(scenario, [plan, lost, lost], planned_fleet(scenario, plan, NO_HOOKS))
    assert answer.sentences[0].startswith("Nobody can be served, as the link to the outside world is full.")


def test_test_places_are_not_counted_as_places():
    area = {"name": "quarter", "polygon_m": [[0, 0], [250, 0], [250, 200]], "rate_bps": 24e3, "spacing_m": 100}
    given = {"users": places("hall", [[50, 50, 1.5], [90, 20, 1.5]], rate_bps=24e3, people=5), "service_areas": [area]}
    plan, text = answer_of(case(given, planner__grid_m=100, **PHONES))
    assert len(plan.users) > 100 and set(re.findall(r"(\d+) places", text)) == {"2"}
    assert "test place" not in text


def test_the_battery_that_is_named_reaches_all_who_come_later_too():
    users = places("u", [[300, 0, 1.5], [3000, 0, 1.5]], rate_bps=24e3)
    given = {"users": users, "events": [event(60, "user_appears", "u2")], "duration_s": 240}
    keys = {"fleet__base_m": [-1500, 0], "planner__grid_m": 200, **PHONES}
    _, text = answer_of(case(given, fleet__battery_wh=25, **keys))
    battery_wh = int(re.match(r"Nobody can be served, as .*? it takes (\d+) Wh", text)[1])
    assert "leaves out" not in answer_of(case(given, fleet__battery_wh=battery_wh, **keys))[1]
