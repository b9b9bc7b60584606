"""The Plan headline says how many UAVs are planned, how sure that is, and what the plan's own model doubts."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from analysis.validation.headlines.fleet import fleet_shortage
from analysis.validation.headlines.reasons import main_reason
from analysis.validation.headlines.risks import quick_sentence
from analysis.validation.headlines.whom import asks_for_anything
from analysis.validation.headlines.wording import Headline, Remark, counted, percent, planned_users_text, sentence
from planner.deploy import ANY_ONE_LOSS
from planner.plan import BackhaulPlan, Overload, Plan
from planner.theory.links import PROMISED_SHARE_OF_PLACES
from scenarios.radio.rates import rate_law
from scenarios.schema.scenario import Scenario
from scenarios.schema.settings import Radio

NOTHING_ASKED = Remark("Say what people need.", "Give users a rate_bps, horizontal_rmse_m, vertical_rmse_m or opt_d.")
LOAD_LEFT_OUT = "it leaves out that people share the network, which could not carry them all"
_MUCH_POSITIONING = 0.25
_WHOLE_AREA = 0.99
_CLOSE_GAP = 0.2
"""A lower bound that lies further under the plan than this share says nothing of use."""
_MODES = {"one-uav": "with one UAV in each fix", "all": "with all anchors in each fix"}


def asking_for_accuracy(scenario: Scenario) -> set[str]:
    """Return the ids of the users who ask for an accuracy."""
    return {user.id for user in scenario.users if user.needs_accuracy}


def _how_few(plan: Plan) -> Remark:
    scope = f"on this grid, {_MODES[plan.anchors]}" + (" and the paper's regions" if plan.regions == "paper" else "")
    is_close = plan.lower_bound > 0 and plan.gap <= max(1, _CLOSE_GAP * plan.uavs_needed)
    bound = f"No plan has fewer than {plan.uavs_needed - plan.gap} {scope}." if is_close else ""
    if plan.method == "given":
        return Remark("At the given positions.")
    if plan.method == "custom":
        return Remark("By your own method.", bound)
    searched = f"Planned {scope}."
    if plan.uavs_needed > len(plan.uavs):
        return Remark(f"The whole fleet; everyone would need {plan.uavs_needed}.", searched)
    if plan.unserved:
        return Remark("Enough for those who can be served.", searched)
    if not plan.gap:
        return Remark("Proven to be the fewest at the places tried." if plan.uavs else "", searched)
    return Remark("The fewest that were found.", bound or searched)


def _what_fewer_serve(plan: Plan) -> Iterator[str]:
    """Say what the next smaller fleet that was tried would serve, and one of about half the size."""
    served = {uavs: users for uavs, users in enumerate(plan.served_by_uavs[:-1]) if uavs and users is not None}
    if served and plan.served_by_uavs[-1]:
        most, half = max(served), min(served, key=lambda uavs: abs(uavs - len(plan.uavs) / 2))
        also = f", and {half} would serve {served[half]:,} of them" if half < most else ""
        yield f"{counted(most, 'UAV')} would serve {served[most]:,} of the {planned_users_text(plan)} reliably{also}."


def _overload_text(overload: Overload, radio: Radio) -> str:
    has_hz = float(rate_law(radio).widths_hz[-1])
    share = overload.positioning_share
    positioning = f" Positioning alone takes {100 * share:.0f} % of a channel's time."
    return (
        f"It assumes spectrum that may not be there: {counted(overload.cells, 'cell')} could not carry their users, "
        f"and the busiest would take {overload.spectrum_hz / 1e6:.3g} MHz, where a channel has {has_hz / 1e6:.3g}."
        + (positioning if share > _MUCH_POSITIONING else "")
    )


def _load_text(plan: Plan) -> Iterator[str]:
    if in_use := [cell for cell in plan.cells if cell.people]:
        busiest = max(in_use, key=lambda cell: cell.load)
        people, channels = sum(cell.people for cell in in_use), len({cell.channel for cell in in_use})
        yield (
            f"{people:,} {'person shares' if people == 1 else 'people share'} {counted(len(in_use), 'cell')} on "
            f"{counted(channels, 'channel')}; the busiest, {busiest.id}, is {100 * busiest.load:.0f} % full."
        )


def _safeguards_text(plan: Plan) -> Iterator[str]:
    if plan.safeguards:
        yield f"As things are believed to be, {counted(plan.uavs_unguarded or 0, 'UAV')} would do."
    for safeguard in plan.safeguards:
        case = "after any one loss" if safeguard.name == ANY_ONE_LOSS else f'in the world "{safeguard.name}"'
        if not safeguard.users_kept:
            yield f"No plan was found that holds {case}."
        else:
            if safeguard.users_kept < len(plan.users):
                case += f", for {safeguard.users_kept:,} of the {planned_users_text(plan)},"
            yield f"Holding {case} takes {safeguard.more_uavs} more."


def _who_is_left_short(scenario: Scenario, plans: Sequence[Plan]) -> Iterator[Remark]:
    if not any(map(asks_for_anything, scenario.users)):
        yield NOTHING_ASKED._replace(plain=f"Nobody asked for anything. {NOTHING_ASKED.plain}")
    if short := {miss.user for plan in plans for miss in plan.unserved} - scenario.test_places:
        is_first = short & {miss.user for miss in plans[0].unserved}
        yield Remark(f"{'The' if is_first else 'A later'} plan leaves {counted(len(short), 'user')} short.")
    misses = [miss for plan in plans for miss in plan.unserved if not plan.fleet_too_small]
    if reasons := Counter(miss.reason for miss in misses):
        the_reason = "The main reason" if len(reasons) > 1 else "The reason"
        yield Remark(f"{the_reason}: {main_reason(misses)}.", f"{the_reason}: {reasons.most_common(1)[0][0]}.")
    areas = [area for plan in plans for area in plan.service_areas]
    if areas and (worst := min(areas, key=lambda area: area.promised_share)).promised_share < _WHOLE_AREA:
        yield Remark(f"Only {percent(worst.promised_share)} of {worst.name} is promised.")


def _doubts_about_positions(scenario: Scenario, plans: Sequence[Plan]) -> Iterator[Remark]:
    accurate, unserved = asking_for_accuracy(scenario), {miss.user for plan in plans for miss in plan.unserved}
    if doubtful := {user.id for plan in plans for user in plan.users if user.caveat} & accurate - unserved:
        remedy = '; planner.anchors = "all" avoids that.' if any(plan.anchors == "one-uav" for plan in plans) else "."
        yield Remark(
            f"{counted(len(doubtful), 'user')} may not be located as closely as asked.",
            f"Some fixes have two roots or a curved geometry{remedy}",
        )
    if colliding := max(plan.users_with_collisions for plan in plans):
        yield Remark(
            f"For {counted(colliding, 'user')}, signals will get in each other's way, which the plan does not count.",
            "Anchors will collide: raise positioning.muting_slots, or take fewer stations.",
        )
    radio = scenario.radio
    if accurate and radio.multipath != "none" and radio.rician_k_db is None and any(plan.uavs for plan in plans):
        yield Remark(
            "The UAVs' signals are taken to have no echoes, which is too hopeful.",
            "The air links have no multipath; radio.rician_k_db gives them theirs.",
        )


def _doubts_about_links(scenario: Scenario, plans: Sequence[Plan]) -> Iterator[Remark]:
    if shadowed := {user.id for plan in plans for user in plan.users if user.rate_caveat}:
        yield Remark(
            f"{counted(len(shadowed), 'user')} will lose their connection too often.",
            f"The line of sight is lost for more than {100 * scenario.radio.outage_tolerance:g} % of the time; "
            'planner.air_rate = "outage" plans for that.',
        )
    if pathless := [uav for uav in plans[0].uavs if plans[0].backhaul and uav.uplink is None]:
        yield Remark(f"There is no link to the outside world for {counted(len(pathless), 'UAV')}.")
    off = set(scenario.stations_off_the_terrain())
    if guessed := {user.id for plan in plans for user in plan.users if off & {user.server, *user.anchors}}:
        yield Remark(f"{counted(len(guessed), 'user')} count on a station off the terrain, whose links are guesses.")
    if not scenario.radio.shared and any(user.sends_messages for user in scenario.users):
        yield Remark("Messages are left out; radio.shared = true sends them.")
    if overload := plans[0].overload:
        yield Remark(
            f"{sentence(LOAD_LEFT_OUT)} radio.shared = true plans for the load.",
            _overload_text(overload, scenario.radio),
        )


def plan_doubts(scenario: Scenario, plans: Sequence[Plan], fleet: dict[str, Any] | None = None) -> list[Remark]:
    """Return whatever keeps the plans from being good, and their fleet if that is given."""
    doubts = [
        *_who_is_left_short(scenario, plans),
        *_doubts_about_positions(scenario, plans),
        *_doubts_about_links(scenario, plans),
    ]
    if fleet and fleet_shortage(scenario, fleet) and not plans[0].fleet_too_small:
        doubts.append(Remark("The fleet cannot keep it in the air throughout."))
    return doubts


def _backhaul(plan: Plan, backhaul: BackhaulPlan) -> Iterator[Remark]:
    if relays := sum(uav.role == "relay" for uav in plan.uavs):
        passes = "passes" if relays == 1 else "pass"
        yield Remark(f"{relays} of them only {passes} data on to the outside world.")
    if cut_off := max((point.users_cut_off for point in backhaul.single_points if point.repair_s), default=0):
        yield Remark(technical=f"Losing one UAV can cut off {counted(cut_off, 'user')} of other cells.")


def plan_headline(scenario: Scenario, plans: Sequence[Plan], fleet: dict[str, Any]) -> Headline:
    """Return the headline of the first plan, with the doubts of all."""
    first = plans[0]
    remarks = [_how_few(first), *map(Remark, (*_safeguards_text(first), *_what_fewer_serve(first)))]
    remarks += [Remark(technical=text) for text in _load_text(first)]
    if scenario.radio.ground_model != "paper" or scenario.air_links_vary_by_place:
        share = f"{100 * PROMISED_SHARE_OF_PLACES:g} %"
        remarks.append(
            Remark(technical=f"Shadowing differs from place to place; each promise holds at {share} of places.")
        )
    if first.backhaul:
        remarks += _backhaul(first, first.backhaul)
    if len(plans) > 1:
        most = counted(max(len(plan.uavs) for plan in plans), "UAV")
        remarks.append(Remark(f"Replanned {counted(len(plans) - 1, 'time')}, with up to {most}."))
    doubts = plan_doubts(scenario, plans, fleet)
    remarks += [*doubts, Remark(technical=quick_sentence(first) or "")]
    return Headline.of("Plan", counted(len(first.uavs), "UAV"), remarks, "warn" if doubts else "good")
