"""The Theory headline says whether theory held, failed, or was not put to a test that would have noticed."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from analysis.validation.checks import Check
from analysis.validation.field_metrics import PREDICTION_TOLERANCE
from analysis.validation.fixes import AXES, WHY_NOT_LINEAR
from analysis.validation.headlines.wording import Headline, counted, percent
from analysis.validation.losses import Losses
from analysis.validation.statistics import POSITION_SERVICE, RunStatistics
from analysis.validation.track_metrics import TRACK_COVERAGE

_DECIBEL = 10**0.1 - 1


class _Power(NamedTuple):
    """A check must be able to detect a relative error of `matters`."""

    matters: float
    of_fixes_against: Literal["rmse", "prediction"] | None = None
    """A check of links has None."""
    of_stations: bool = False
    """Links to stations are measured from the start, and others only once the UAVs are on station."""


_POWERS = {
    "horizontal_rmse": _Power(0.2, "rmse"),
    "vertical_rmse": _Power(0.2, "rmse"),
    "horizontal_prediction": _Power(0.3, "prediction"),
    "vertical_prediction": _Power(0.3, "prediction"),
    "toa_variance_ground": _Power(0.2, of_stations=True),
    "toa_snr_ground": _Power(_DECIBEL, of_stations=True),
    "toa_snr_air": _Power(_DECIBEL),
    "ground_gain": _Power(_DECIBEL, of_stations=True),
    "air_gain": _Power(_DECIBEL),
}
LEAST_COVERAGE = 0.5
_LEAST_IN_THE_RADIUS = 0.8
"""Tracks have few independent errors. Under this share a run is not green, though it may not prove a fault."""
_WRONG_HEIGHT_SIGMAS, _FEW = 4, 0.05
_RARE_LINK = 0.1
"""A kind of link with fewer samples than this a fix decides nothing."""
_FIXES_TO_SETTLE = 1000
"""So many independent fixes, with three stations each, give the checks of ToAs and RMSEs their power."""
_SPARE = 1.15
_AWAY = "For most, the planned UAVs were not on station, or there was no path; see Service."
_NOT_ASKED = "Nobody asked for a position, so the plan need not give any."
_SLACK = 0.02
"""This is the theory's own tolerance, which no number of samples removes."""


def _round_up(duration_s: float) -> str:
    step_s = 10 ** max(math.floor(math.log10(duration_s)) - 1, 0)
    return f"{math.ceil(duration_s / step_s) * step_s:,.0f} s"


def _weak_checks(checks: dict[str, Check], fixes: int, against: str) -> dict[str, float]:
    """Return the checks that could have missed an error that matters, with the relative error that each can detect."""
    weak = {}
    for name, (matters, basis, _) in _POWERS.items():
        check = checks.get(name)
        if check and check.samples and (basis == against if basis else check.samples >= _RARE_LINK * fixes):
            detectable = check.detectable / check.predicted if check.detectable and check.predicted else math.inf
            if detectable > matters or check.reason:
                weak[name] = detectable
    return weak


def _settling_s(statistics: RunStatistics, weak: dict[str, float]) -> float:
    """Estimate the duration that gives weak checks their power. What they detect shrinks with the root of the time."""
    scenario, deployed_s = statistics.scenario, statistics.run.facts["fleet"]["deployed_s"]
    needed_s = []
    for name, detectable in weak.items():
        matters, basis, of_stations = _POWERS[name]
        start_s = 0.0 if of_stations else deployed_s
        if math.isfinite(detectable) and start_s < scenario.duration_s:
            slack = PREDICTION_TOLERANCE if basis == "prediction" else _SLACK
            longer = (math.log((1 + detectable) / (1 + slack)) / math.log((1 + matters) / (1 + slack))) ** 2
            needed_s.append(start_s + _SPARE * max(longer, 1.0) * (scenario.duration_s - start_s))
    unmeasured_s = deployed_s + _FIXES_TO_SETTLE * scenario.positioning.period_s / len(scenario.users)
    return float(max(needed_s, default=max(unmeasured_s, 2 * scenario.duration_s)))


def _why_uncovered(statistics: RunStatistics, counted_fixes: int, toas: dict[str, Any]) -> str:
    bounds = statistics.fixes.bounds.pooled()
    if not statistics.situation.needs_accuracy.any():
        return _NOT_ASKED
    if counted_fixes - statistics.fixes.errors.fixes.sum() > bounds.why_not.max():
        return _AWAY
    reason = WHY_NOT_LINEAR[int(bounds.why_not.argmax())]
    why = f"Most others are left out because {reason}; a longer run would not help."
    if statistics.scenario.radio.multipath != "none" and "ground" in toas:
        why += f" Multipath makes the ground ranges {toas['ground']['bias_m']:.1f} m too long."
    return why


def _why_unpredicted(statistics: RunStatistics, counted_fixes: int) -> str:
    settled = statistics.fixes.errors.fixes.sum()
    if not statistics.situation.needs_accuracy.any():
        return _NOT_ASKED
    if counted_fixes - settled > settled - statistics.promises.predicted.sum():
        return _AWAY
    moved = "had moved, " if any(event.type == "user_moves" for event in statistics.scenario.events) else ""
    why = f"Most others are of users who {moved}had too few anchors, or have errors too large to predict"
    return f"{why}; a longer run would not help."


def _doubt_about_tracks(statistics: RunStatistics, check: Check | None) -> str | None:
    if not check or check.measured is None:
        return None
    positioning, users = statistics.scenario.positioning, statistics.situation.scenario.users
    held = f"The tracks' 95 % radius held {percent(check.measured)} of the errors."
    far_m = _WRONG_HEIGHT_SIGMAS * (positioning.assumed_height_error_m or math.inf)
    if (wrong := sum(abs(user.z_m - positioning.assumed_height_m) > far_m for user in users)) > _FEW * len(users):
        return (
            f"{held} Do not rely on it for {counted(wrong, 'user')} over {far_m:g} m from the assumed "
            "height: set positioning.assumed_height_m and its error."
        )
    if check.measured < _LEAST_IN_THE_RADIUS:
        return f"{held} Do not rely on it. Check the masts' errors; a campaign tells whether it was chance."
    return None


def theory_headline(
    statistics: RunStatistics, all_checks: Sequence[Check], losses: Losses, toas: dict[str, Any]
) -> Headline:
    """Judge the theory. It held only if the checks covered most fixes, and could notice an error that matters."""
    checks = {check.name: check for check in all_checks}
    verdicts = Counter(check.verdict for check in all_checks)
    tally = f"{counted(verdicts['pass'], 'check')} passed, {verdicts['not_applicable']} did not apply."
    if failed := [check.name for check in all_checks if check.verdict == "fail"]:
        return Headline("Theory", f"{counted(len(failed), 'check')} failed", f"{', '.join(failed)}. {tally}", "bad")
    fixes = int(losses.occasions[POSITION_SERVICE].sum())
    bound_covers = "horizontal_rmse" in checks and checks["horizontal_rmse"].samples > LEAST_COVERAGE * fixes
    against = "prediction" if statistics.has_predictions and not bound_covers else "rmse"
    of_fixes = {axis: checks[f"{axis}_{against}"] for axis in AXES if f"{axis}_{against}" in checks}
    coverage = of_fixes["horizontal"].samples / max(fixes, 1)
    weak = _weak_checks(checks, fixes, against)
    if doubt := _doubt_about_tracks(statistics, checks.get(TRACK_COVERAGE)):
        detail = doubt
    elif not fixes:
        detail = (
            f"The run ended before the UAVs were on station; it takes {_round_up(_settling_s(statistics, {}))} or more."
        )
    elif coverage <= LEAST_COVERAGE and against == "prediction":
        detail = f"The prediction was tested on {percent(coverage)} of the fixes. {_why_unpredicted(statistics, fixes)}"
    elif coverage <= LEAST_COVERAGE:
        detail = f"The CRLB was tested on {percent(coverage)} of the fixes. {_why_uncovered(statistics, fixes, toas)}"
    elif weak:
        name = max(weak, key=lambda name: weak[name] / _POWERS[name].matters)
        unseen = f"an error of {100 * weak[name]:.0f} %" if weak[name] < 10 else "any error"
        duration = _round_up(_settling_s(statistics, weak))
        detail = f"Too short: {unseen} in {name} could pass. A run of about {duration} would settle it."
        if _POWERS[name].of_fixes_against and statistics.has_lasting_errors:
            detail = (
                f"A run has one draw of each mast's own error, so {unseen} in {name} could pass. It takes a campaign."
            )
        elif _POWERS[name].of_fixes_against == "prediction" and statistics.channel.model.macro_cell:
            detail = (
                f"Too few fixes or places: {unseen} in {name} could pass. It takes {duration} or more, or a campaign."
            )
    else:
        detectable = max(check.detectable or 0 for check in of_fixes.values())
        ratios = " and ".join(f"{check.measured:.3f} ({axis})" for axis, check in of_fixes.items())
        detail = (
            f"RMSE is {ratios} times "
            + ("√CRLB" if against == "rmse" else "the prediction")
            + (f" on the {percent(coverage)} of fixes where it applies" if coverage < 0.99 else "")
            + f"; an error of {100 * detectable:.0f} % would have shown."
        )
        if failed_share := 1 - statistics.fixes.errors.ok.sum() / statistics.fixes.errors.fixes.sum():
            detail += f" The RMSE leaves out the {100 * failed_share:.2g} % of fixes that failed."
        return Headline("Theory", "Held", f"{detail} {tally}", "good")
    return Headline("Theory", "Inconclusive", f"{detail} {tally}", "warn")


def beside_the_given_plan(theory: Headline, given: dict[str, Any] | None) -> Headline:
    """Add a given plan's broken promises. Theory is tested on new predictions, so it may hold while those do not."""
    if not given or not given["broken"]:
        return theory
    detail = f"The given plan's own promises to {counted(given['broken'], 'user')} no longer hold in this scenario."
    if given["given_rmse_m"] and given["measured_rmse_m"]:
        detail += (
            f" It promised {given['given_rmse_m']:.3g} m, and {given['measured_rmse_m']:.3g} m was measured (medians)."
        )
    if theory.tone == "good":
        return Headline("Theory", "Held only for new predictions", f"{detail} {theory.detail}", "warn")
    return replace(theory, detail=f"{theory.detail} {detail}")
