"""What could break the plan, in one sentence."""

from collections.abc import Sequence

from planner.plan import Plan, Risk

_WORTH_A_WORD = 0.05
"""The share of the users that a world must cost. Predictions cannot rank two worlds that are closer than this."""
_MOST_TIES = 3


def what_to_find_out(worst: Risk, users: int, share_lost: float, is_flown: bool, ties: Sequence[Risk] = ()) -> str:
    """`share_lost` is against the world as planned, and `ties` are about as bad."""
    if share_lost < _WORTH_A_WORD:
        return f"None of the worlds tried {'costs' if is_flown else 'is expected to cost'} one user in twenty."
    served = f"{worst.users_served:,} of {users:,} users" if worst.users_served else "nobody"
    outcome = (
        f"{served} got what they asked for"
        if is_flown
        else f"{'about ' * bool(worst.users_served)}{served} would be served"
    )
    if ties:
        names = " or ".join(f'"{tie.world}"' for tie in ties[:_MOST_TIES])
        outcome += f", and {'about as few' if worst.users_served else 'hardly anyone'} with {names}"
    if worst.question:
        return f'Find out first {worst.question}: with "{worst.world}", {outcome}.'
    return f"Guard first against {worst.world}, after which {outcome}: planner.survive = 1 plans for that."


def quick_sentence(plan: Plan) -> str | None:
    """From predictions alone. A plan that an earlier release stored has none."""
    if len(plan.risks) < 2 or not plan.risks[0].users_served:
        return None
    as_planned, worst, *others = plan.risks
    share_lost = (as_planned.users_served - worst.users_served) / len(plan.users)
    ties = [risk for risk in others if risk.users_served - worst.users_served < _WORTH_A_WORD * len(plan.users)]
    losses = [risk for risk in (worst, *ties) if not risk.question]
    ties = [risk for risk in ties if risk not in losses[1:]]  # One guard serves against them all.
    return what_to_find_out(worst, len(plan.users), share_lost, is_flown=False, ties=ties)
