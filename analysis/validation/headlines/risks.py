"""This module words what could break a plan: in plain words, and in one line with the worlds' names."""

from collections.abc import Iterator, Sequence

from analysis.validation.headlines.whom import Crowd
from analysis.validation.headlines.wording import counted
from planner.plan import Plan, Risk

_WORTH_A_WORD = 0.05
"""A world is mentioned if it costs this share of the users. Predictions cannot rank two that are closer."""
_MOST_TIES = 3


def what_to_find_out(worst: Risk, users: int, share_lost: float, is_flown: bool, ties: Sequence[Risk] = ()) -> str:
    """Say what to find out first. `share_lost` is against the world as planned, and `ties` are about as bad."""
    if share_lost < _WORTH_A_WORD:
        return f"None of the worlds tried {'costs' if is_flown else 'is expected to cost'} one user in twenty."
    served = f"{worst.users_served:,} of {users:,} users" if worst.users_served else "nobody"
    if is_flown:
        outcome = f"{served} got what they asked for"
    else:
        outcome = f"about {served} would be served" if worst.users_served else "nobody would be served"
    if ties:
        names = " or ".join(f'"{tie.world}"' for tie in ties[:_MOST_TIES])
        outcome += f", and {'about as few' if worst.users_served else 'hardly anyone'} with {names}"
    if worst.kind != "loss":
        return f'Find out first {worst.question}: with "{worst.world}", {outcome}.'
    return f"Guard first against {worst.world}, after which {outcome}: planner.survive = 1 plans for that."


def _has_a_forecast(plan: Plan) -> bool:
    return len(plan.risks) > 1 and plan.risks[0].users_served > 0


def _worst_and_ties(risks: Sequence[Risk], users: int) -> tuple[Risk, list[Risk]]:
    worst, *others = risks
    return worst, [risk for risk in others if risk.users_served - worst.users_served < _WORTH_A_WORD * users]


def quick_sentence(plan: Plan) -> str | None:
    """Say what to find out first, from predictions alone."""
    if not _has_a_forecast(plan):
        return None
    worst, ties = _worst_and_ties(plan.risks[1:], len(plan.users))
    share_lost = (plan.risks[0].users_served - worst.users_served) / len(plan.users)
    losses = [risk for risk in (worst, *ties) if risk.kind == "loss"]
    ties = [risk for risk in ties if risk not in losses[1:]]  # One guard serves against them all.
    return what_to_find_out(worst, len(plan.users), share_lost, is_flown=False, ties=ties)


def _left(risk: Risk, plan: Plan, unit: str) -> str:
    if not risk.users_served:
        return "nobody would be served"
    return f"only about {risk.users_served:,} of the {counted(len(plan.users), unit)} might be served"


def _if_the_world_differs(worlds: Sequence[Risk], plan: Plan, crowd: Crowd) -> str:
    worst, ties = _worst_and_ties(worlds, len(plan.users))
    first, *others = (risk.condition for risk in (worst, *ties[:_MOST_TIES]))
    as_bad = f" It is about as bad if {', or if '.join(others)}." if others else ""
    return f"if {first}, {_left(worst, plan, crowd.unit)}.{as_bad}"


def what_could_break_it(plan: Plan, crowd: Crowd) -> Iterator[str]:
    """Describe the worst world and the worst loss, for a reader who knows no radio."""
    if not _has_a_forecast(plan):
        return
    unit = crowd.unit
    most = plan.risks[0].users_served - _WORTH_A_WORD * len(plan.users)
    costly = [risk for risk in plan.risks[1:] if risk.users_served <= most]
    worlds, losses = ([risk for risk in costly if risk.kind == kind] for kind in ("world", "loss"))
    texts = [_if_the_world_differs(worlds, plan, crowd)] if worlds else []
    if losses:
        texts.append(f"if {losses[0].node} fails, {_left(losses[0], plan, unit)} until a UAV takes its place.")
    nothing = f"no usual surprise, such as more people or one lost UAV, is expected to cost over one {unit} in twenty."
    first, *others = texts or [nothing]
    yield f"What could break it: {first}"
    yield from (f"And {text}" for text in others)
