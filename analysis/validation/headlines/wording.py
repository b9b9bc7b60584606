"""The terminal and the pages share these words and figures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from planner.plan import Plan, PlannedUav, Unserved

OF_THE_UPLINK = ("rate_bps", "deadline_s")
"""These requirements are about data, and the others about positions."""
REQUIREMENT_WORDS = {
    "rate_bps": "rate",
    "deadline_s": "deadline",
    "opt_d": "opt-D",
    "horizontal_rmse_m": "horizontal RMSE",
    "vertical_rmse_m": "vertical RMSE",
}
VERDICT_WORDS = {
    "nothing_asked": "asked for nothing",
    "met": "met",
    "marginal": "marginal",
    "too_short": "too short to tell",
    "not_measured": "not measured",
    "missed": "missed",
}


@dataclass(frozen=True)
class Headline:
    """A headline answers one question. Its `tone` is good, warn or bad; or plain, for a figure that is no verdict."""

    label: str
    answer: str
    detail: str
    tone: str
    technical: str = ""
    """A specialist reads this after the `detail`."""

    @classmethod
    def of(cls, label: str, answer: str, remarks: Sequence["Remark"], tone: str) -> "Headline":
        """Make a headline whose detail is the plain parts of the remarks."""
        detail, technical = (" ".join(filter(None, texts)) for texts in zip(Remark(), *remarks, strict=True))
        return cls(label, answer, detail, tone, technical)

    @property
    def whole(self) -> str:
        """Return the detail and the specialist's sentences."""
        return f"{self.detail} {self.technical}".strip()


class Remark(NamedTuple):
    """A remark words one finding with no term of radio or statistics, and then adds what a specialist needs."""

    plain: str = ""
    technical: str = ""


def counted(count: int, noun: str) -> str:
    """Word a count, as in `1 UAV` or `2 UAVs`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def sentence(clause: str) -> str:
    """Give a clause a capital and a full stop."""
    return f"{clause[0].upper()}{clause[1:]}."


def duration_text(duration_s: float, rounded_up: bool = False) -> str:
    """Word a duration, as in `45 seconds` or `2.5 hours`; `rounded_up` makes whole seconds or minutes of it."""
    unit, size = ("second", duration_s) if duration_s < 120 else ("minute", duration_s / 60)
    if duration_s >= 7200:
        unit, size = "hour", duration_s / 3600
    size = math.ceil(size) if rounded_up and unit != "hour" else round(size, 1)
    return f"{size:,g} {unit}{'' if size == 1 else 's'}"


def requirement_name(requirement: str, is_implied: bool) -> str:
    """Nobody asks for the rate that sends their positions out, so it has a name of its own."""
    return "uplink for the position" if is_implied else REQUIREMENT_WORDS.get(requirement, requirement)


def percent(share: float) -> str:
    """Word a share, which is never rounded to 0 or 100 % unless it is that."""
    return f"{100 * (min(max(share, 0.001), 0.999) if 0 < share < 1 - 1e-12 else share):.1f} %"


def rate_text(rate_bps: float) -> str:
    """Word a data rate in the unit that reads best, such as `2.500 Mbit/s`."""
    if 0 < rate_bps < 1e3:
        return f"{rate_bps:.0f} bit/s"
    return f"{rate_bps / 1e6:.3f} Mbit/s" if rate_bps >= 1e6 else f"{rate_bps / 1e3:.1f} kbit/s"


def requirement_value(requirement: str, value: float | None) -> str:
    """Word a required or attained value with its unit."""
    if value is None:
        return "none"
    if requirement == "rate_bps":
        return rate_text(value)
    return f"{value:.3g} " + {"opt_d": "m⁻⁶", "deadline_s": "s"}.get(requirement, "m")


def binding_text(uav: PlannedUav) -> str:
    """Say which requirement holds a UAV in its place."""
    binding = uav.binding
    if binding is None:
        return "the backhaul" if uav.role == "relay" else "no single requirement"
    margin = "with the other anchors" if binding.margin_m is None else f"{binding.margin_m:.1f} m of margin"
    return f"{REQUIREMENT_WORDS.get(binding.requirement, binding.requirement)} of {binding.user}, {margin}"


def unserved_text(miss: Unserved) -> str:
    """Say what is not met, why, and the best that can be had."""
    label, best = (
        ("best attainable", miss.best_attainable) if miss.best_attainable is not None else ("planned", miss.planned)
    )
    values = requirement_value(miss.requirement, miss.required)
    if miss.requirement != "deadline_s":
        values += f"; {label} {requirement_value(miss.requirement, best)}"
    return f"{requirement_name(miss.requirement, miss.is_implied)} ({values}): {miss.reason}"


def planned_users_text(plan: Plan) -> str:
    """Word a plan's users, as in `1,000 users`. With service areas, the count includes their test places."""
    return f"{len(plan.users):,} {'users and test places' if plan.service_areas else 'users'}"
