"""The answer in a few sentences, for the terminal and for the top of the report."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from planner.plan import Plan, PlannedUav, Unserved

REQUIREMENT_WORDS = {
    "rate_bps": "rate",
    "opt_d": "opt-D",
    "horizontal_rmse_m": "horizontal RMSE",
    "vertical_rmse_m": "vertical RMSE",
}


@dataclass(frozen=True)
class Headline:
    """One answer. `tone` is good, warn or bad."""

    label: str
    answer: str
    detail: str
    tone: str


def counted(count: int, noun: str) -> str:
    """`1 UAV`, `2 UAVs`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def requirement_value(requirement: str, value: float | None) -> str:
    """A required or attained value with its unit."""
    if value is None:
        return "none"
    if requirement == "rate_bps":
        return f"{value / 1e6:.3f} Mbit/s"
    return f"{value:.3g} m⁻⁶" if requirement == "opt_d" else f"{value:.3g} m"


def binding_text(uav: PlannedUav) -> str:
    """Which requirement holds a UAV in its place."""
    binding = uav.binding
    if binding is None:
        return "no single requirement"
    margin = "with the other anchors" if binding.margin_m is None else f"{binding.margin_m:.1f} m of margin"
    return f"{REQUIREMENT_WORDS.get(binding.requirement, binding.requirement)} of {binding.user}, {margin}"


def unserved_text(miss: Unserved) -> str:
    """What is not met, why, and the best that can be had."""
    label, best = (
        ("best attainable", miss.best_attainable) if miss.best_attainable is not None else ("planned", miss.planned)
    )
    values = (
        f"{requirement_value(miss.requirement, miss.required)}; {label} {requirement_value(miss.requirement, best)}"
    )
    return f"{REQUIREMENT_WORDS.get(miss.requirement, miss.requirement)} ({values}): {miss.reason}"


def plan_headline(plan: Plan) -> Headline:
    """How many UAVs, and how sure that is."""
    if plan.method == "given":
        detail = "At the given positions."
    elif plan.method == "custom":
        detail = f"By your own method. No plan on this grid has fewer than {plan.uavs_needed - plan.gap}."
    elif plan.uavs_needed > len(plan.uavs):
        detail = f"The whole fleet; everyone would need {plan.uavs_needed}."
    elif plan.gap:
        detail = f"No plan on this grid has fewer than {plan.lower_bound}."
    else:
        detail = "Proven to be the fewest on this grid" + (
            ", for the paper's regions." if plan.regions == "paper" else "."
        )
    unserved = len({miss.user for miss in plan.unserved})
    if unserved:
        detail += f" The plan leaves {counted(unserved, 'user')} short."
    if doubtful := sum(user.caveat is not None for user in plan.users):
        detail += f" For {counted(doubtful, 'user')} a real fix may not reach the bound."
    return Headline("Plan", counted(len(plan.uavs), "UAV"), detail, "warn" if unserved else "good")


def run_headlines(plan: Plan, summary: dict[str, Any]) -> list[Headline]:
    """UAVs needed, who was served, and whether theory held."""
    first = plan_headline(plan)
    if summary["plan"]["plans"] > 1:
        replans = counted(summary["plan"]["plans"] - 1, "time")
        most = counted(summary["plan"]["most_uavs"], "UAV")
        later = f" Replanned {replans}, with up to {most}."
        first = Headline(first.label, first.answer, first.detail + later, first.tone)
    return [first, _service_headline(summary), _theory_headline(summary)]


def _service_headline(summary: dict[str, Any]) -> Headline:
    service, users, availability = summary["service"], summary["users"], summary["availability"]
    missed = Counter(
        name for user in users for name, result in user["requirements"].items() if result["verdict"] == "missed"
    )
    which = ", ".join(f"{REQUIREMENT_WORDS[name]}: {count:,}" for name, count in missed.most_common())
    parts = [f"{service['missed']:,} missed ({which})"] if missed else []
    parts += [
        f"{service[verdict]:,} {verdict.replace('_', ' ')}"
        for verdict in ("marginal", "not_measured")
        if service[verdict]
    ]
    shares = [f"{name} {availability[name]:.1%}" for name in ("rate", "position") if availability[name] is not None]
    detail = "Got what they asked for, with the plan in place" + ("; " + ", ".join(parts) if parts else "")
    if service["not_measured"]:
        detail += " (absent, or their UAVs were never all on station: try a longer duration_s)"
    tone = "bad" if service["missed"] else "warn" if parts else "good"
    return Headline(
        "Service",
        f"{service['met']:,} of {counted(len(users), 'user')}",
        f"{detail}. Available over the whole run: {', '.join(shares)}.",
        tone,
    )


def _theory_headline(summary: dict[str, Any]) -> Headline:
    checks = {check["name"]: check for check in summary["checks"]}
    verdicts = Counter(check["verdict"] for check in checks.values())
    detail = f"{counted(verdicts['pass'], 'check')} passed, {verdicts['not_applicable']} did not apply."
    if verdicts["fail"]:
        names = ", ".join(name for name, check in checks.items() if check["verdict"] == "fail")
        return Headline("Theory", f"{counted(verdicts['fail'], 'check')} failed", f"{names}. {detail}", "bad")
    if checks["horizontal_rmse"]["verdict"] == "not_applicable":
        return Headline("Theory", "CRLB not tested", f"{detail} Why: {checks['horizontal_rmse']['reason']}.", "warn")
    horizontal, vertical = (checks[f"{axis}_rmse"]["measured"] for axis in ("horizontal", "vertical"))
    tested = checks["horizontal_rmse"]["samples"] / summary["pooled"]["fixes"]
    detail += f" RMSE is {horizontal:.3f} (horizontal) and {vertical or 0:.3f} (vertical) times √CRLB"
    return Headline(
        "Theory",
        "Held",
        detail + ("." if tested > 0.99 else f", on the {tested:.0%} of fixes where it applies."),
        "good",
    )
