"""This chart shows what each UAV buys."""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from analysis.report.style import BLUE, GREY, panels
from analysis.validation.headlines.wording import planned_users_text
from planner.plan import Plan

_DIGITS_ACROSS = 40
"""So many digits fit side by side over the bars, on a phone."""


def has_a_curve(plan: Plan) -> bool:
    """Tell whether there is a fleet between none and the plan's, and anyone is served."""
    return len(plan.served_by_uavs) > 2 and any(plan.served_by_uavs)


def _labels(served: dict[int, int]) -> list[str]:
    """Label the last bar with its count, and as many others as there is room for."""
    uavs_per_label = (max(served) - min(served) + 2) * (len(str(max(served.values()))) + 0.5) / _DIGITS_ACROSS
    labelled = [max(served)]
    for uavs in reversed(served):
        if labelled[-1] - uavs >= uavs_per_label:
            labelled.append(uavs)
    return [str(users) if uavs in labelled else "" for uavs, users in served.items()]


def served_by_uavs_chart(plan: Plan) -> Figure:
    """Draw a bar for each number of UAVs that was tried, with the plan's own in blue."""
    figure, (axes,) = panels(height_in=2.6)
    served = {uavs: users for uavs, users in enumerate(plan.served_by_uavs) if users is not None}
    colours = [BLUE if uavs == len(plan.uavs) else GREY for uavs in served]
    bars = axes.bar(list(served), list(served.values()), width=0.7, color=colours)
    axes.bar_label(bars, _labels(served), padding=2, fontsize=8)
    axes.set(title=f"Served in full, of {planned_users_text(plan)}", xlabel="UAVs on station")
    axes.set_ylim(0, 1.15 * len(plan.users))
    axes.grid(axis="x", visible=False)
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure
