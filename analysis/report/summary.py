"""A validation gathers a run's checks, verdicts and headlines, and gives the contents of summary.json.

run/summary.json
----------------
answer
    [The first sentences](emergency.md#read-the-answer) of the terminal and the report.
headlines
    The `label`, `answer`, `detail` and `tone` of Plan, Service and Theory, in that order. The tone is `good`, `warn` or
    `bad`.
technical
    By a headline's label, the sentences for specialists that follow its detail in the report.
format, versions, hooks
    The same as in run.json.
scenario, seed, duration_s
    The scenario's name, its seed and its duration.
world
    A sentence that names the models behind the numbers.
assumptions
    What was left out, guessed or defaulted when the scenario was loaded.
plan
    The first plan's number of `uavs` and of `unserved_users`, and its `lower_bound`, `uavs_needed`, `gap` and
    `cut_short`; the number of `plans`; and the `most_uavs` of any.
service
    How many users have each [verdict](checks.md#did-each-user-get-what-they-asked-for): `met`, `marginal`, `too_short`,
    `not_measured`, `missed` or `nothing_asked`. Test places are not counted.
people_served_share
    The share of the people whose every requirement was measured to be met, however narrowly and however short the run.
without_uavs
    The `rate` and `position` of `availability`, in the same run with no UAV. They rest on about 4,000 evenly spread
    samples.
service_areas
    Each area's `name`, `size_m2` and `promised_share`; and of its `test_places`, the `served_share` with its 95 %
    `served_interval`, and the `missed_share`.
after_deployment
    For `rate` and `position`, among those who asked for it: the share of time `available`, and the share `lost` to each
    cause.
checks, false_alarm
    The checks against theory, and the chance that a correct run fails any of them.
pooled, users
    The measured figures of all users together, and those of each user.
anchors
    Each anchor's `id`, how often it was `not_heard`, and its own `checks`, which are laid out as a user's are.
toas, against_the_paper, against_the_prediction, given_plan, tracking, availability, load, fleet
    Each of these has a table below.

run/summary.json: users
-----------------------
Each user also has the keys of [`pooled`](#summaryjson-pooled).

id, verdict, service_area
    The user's id, their worst verdict, and for a test place the name of its area.
requirements
    By scenario key: the `verdict`, whether it `held` as measured, the `required` and the `measured` value, and the
    `longest_gap_s`. A rate has its `share_below`, an accuracy its `failed_share`, and a deadline its `share_late`.
mean_rate_bps, predicted_rate_bps
    The mean of the user's rate, and of its prediction.
predicted_horizontal_m, predicted_vertical_m
    The RMSEs that the plan predicts, where it does.
rate_availability, position_availability
    The shares of the user's time, from second 0 on, with their rate and with a good fix.
time_to_first_service_s, time_to_first_good_fix_s, time_to_first_fix_s
    How long the user waited for their rate, for a good fix, and for a fix of any accuracy.
longest_gap_s
    The longest gap in anything that the user asked for.
track_rmse_m, time_to_50m_s
    The horizontal RMSE of the user's track, and the wait until they were known to within 50 m.
checks
    By name, the user's own checks: the `verdict`, with either `predicted`, `measured`, `interval` and `detectable`, or
    the `reason` why it does not apply.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ilacsim.analysis.report.answer import Answer, run_answer, service_headline
from ilacsim.analysis.report.plan_headline import plan_headline, world_text
from ilacsim.analysis.report.wording import Headline, counted, fleet_headlines, is_for_research, percent
from ilacsim.analysis.validation.accuracy import MeasuredAccuracy, against_the_paper, against_the_prediction, toa_errors
from ilacsim.analysis.validation.availability import Availability, Losses
from ilacsim.analysis.validation.checks import (
    FALSE_ALARM,
    PREDICTION_TOLERANCE,
    TRACK_COVERAGE,
    Check,
    by_site,
    check_agreement,
)
from ilacsim.analysis.validation.fixes import AXES, WHY_NOT_LINEAR
from ilacsim.analysis.validation.metrics import Comparisons
from ilacsim.analysis.validation.requirements import (
    VERDICTS,
    against_the_given_plan,
    all_held,
    area_results,
    judge_requirements,
    overall_verdict,
    people_asking,
)
from ilacsim.analysis.validation.statistics import POSITION_SERVICE, RATE_SERVICE, RunStatistics
from ilacsim.scenarios.arrays import number_or_none
from ilacsim.scenarios.display import Displayed
from ilacsim.sim.records.run import RUN_FORMAT, Run

if TYPE_CHECKING:
    import pandas as pd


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
    if counted_fixes - statistics.fixes.errors.fixes.sum() > bounds.why_not.max():
        return _AWAY
    reason = WHY_NOT_LINEAR[int(bounds.why_not.argmax())]
    why = f"Most others are left out because {reason}; a longer run would not help."
    if statistics.scenario.radio.multipath != "none" and "ground" in toas:
        why += f" Multipath makes the ground ranges {toas['ground']['bias_m']:.1f} m too long."
    return why


def _why_unpredicted(statistics: RunStatistics, counted_fixes: int) -> str:
    if "controller" in statistics.run.hooks:
        return "No plan predicts it under your own controller; the links and the stated errors were still checked."
    settled = statistics.fixes.errors.fixes.sum()
    if counted_fixes - settled > settled - statistics.fixes.promises.predicted.sum():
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
    headline = partial(Headline, "Theory", background=tally)
    if failed := [check.name for check in all_checks if check.verdict == "fail"]:
        return headline(f"{counted(len(failed), 'check')} failed", f"{', '.join(failed)}.", "bad")
    fixes = int(losses.occasions[POSITION_SERVICE if statistics.has_fixes else RATE_SERVICE].sum())
    bound_covers = "horizontal_rmse" in checks and checks["horizontal_rmse"].samples > LEAST_COVERAGE * fixes
    against = "prediction" if statistics.has_predictions and not bound_covers else "rmse"
    of_fixes = {axis: checks[f"{axis}_{against}"] for axis in AXES if f"{axis}_{against}" in checks}
    coverage = of_fixes["horizontal"].samples / max(fixes, 1)
    weak = _weak_checks(checks, fixes, against)
    lacks_fixes = coverage <= LEAST_COVERAGE and (statistics.has_fixes or not weak)
    if doubt := _doubt_about_tracks(statistics, checks.get(TRACK_COVERAGE)):
        detail = doubt
    elif not fixes:
        duration = _round_up(_settling_s(statistics, {}))
        detail = f"The run ended before the UAVs were on station; it takes {duration} or more."
    elif not (statistics.has_fixes or weak) and verdicts["pass"]:
        return headline("Held", "Nobody asked for a position, and the links agree with it.", "good")
    elif lacks_fixes and not statistics.situation.needs_accuracy.any():
        detail = "Nobody asked for a position, so the plan need not give any, and too little was left to test."
    elif lacks_fixes:
        why = _why_uncovered(statistics, fixes, toas) if against == "rmse" else _why_unpredicted(statistics, fixes)
        detail = (
            f"The {'CRLB' if against == 'rmse' else 'prediction'} was tested on {percent(coverage)} of the fixes. {why}"
        )
    elif weak:
        name = max(weak, key=lambda name: (bool(_POWERS[name].of_fixes_against), weak[name] / _POWERS[name].matters))
        error = f"an error of {100 * weak[name]:.0f} %" if weak[name] < 10 else "any error"
        unseen, duration = f"{error} in {name} could pass", _round_up(_settling_s(statistics, weak))
        detail = f"Too short: {unseen}. A run of about {duration} would settle it."
        if _POWERS[name].of_fixes_against and statistics.has_lasting_errors:
            detail = f"A run has one draw of each mast's own error, so {unseen}. It takes a campaign."
        elif _POWERS[name].of_fixes_against == "prediction" and by_site(statistics.fixes.promises.pooled(), 0) > 0:
            detail = f"Too few fixes or places: {unseen}. Each place has errors of its own, which no duration removes."
    else:
        detectable = max(check.detectable or 0 for check in of_fixes.values())
        ratios = " and ".join(f"{check.measured:.3f} ({axis})" for axis, check in of_fixes.items())
        ratio = f"RMSE is {ratios} times {'√CRLB' if against == 'rmse' else 'the prediction'}"
        ratio += f" on the {percent(coverage)} of fixes where it applies." if coverage < 0.99 else "."
        detail = f"An error of {100 * detectable:.0f} % in the RMSE would have shown."
        if is_for_research(statistics.scenario) and against == "rmse" and coverage >= 0.99:  # The answer has the RMSE.
            return headline("Held", detail, "good", background=f"{ratio} {tally}")
        if failed_share := 1 - statistics.fixes.errors.ok.sum() / statistics.fixes.errors.fixes.sum():
            detail += f" The RMSE leaves out the {100 * failed_share:.2g} % of fixes that failed."
        return headline("Held", f"{ratio} {detail}", "good")
    return headline("Inconclusive", detail, "warn")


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
        return replace(theory, answer="Held only for new predictions", detail=f"{detail} {theory.detail}", tone="warn")
    return replace(theory, detail=f"{theory.detail} {detail}")


_HEADLINE_KEYS = ("label", "answer", "detail", "tone")


class Validation(Displayed):
    """A validation says whether a run agrees with theory, and who got what they asked for.

    `validate` makes one. `plot()` and `figures()` draw the figures of its report.

    Attributes
    ----------
    run : Run
    checks : list of Check
        Each comparison of the run with theory.
    answer : Answer
        Its `sentences` say in plain words what to fly, whom that serves, and what could break it.
    headlines : list of Headline
        Those of Plan, Service and Theory, each with a `label`, an `answer`, a `detail`, and a `tone` of "good",
        "warn" or "bad".
    lines : list of Headline
        What the terminal shows under the answer: the headlines, and that of the fleet.
    summary : dict
        The contents of summary.json. Its "users" hold each user's verdict and figures.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self.statistics = RunStatistics(run)
        self.checks, self._own_checks = check_agreement(self.statistics)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # No samples give NaN, stored as null.
            self.availability = Availability(self.statistics)
            self._losses = Losses(self.statistics)
            findings = self._summarise()
        if run.given_plan:
            findings["given_plan"] = against_the_given_plan(run.scenario, run.given_plan, run.plan, findings["users"])
        theory = theory_headline(self.statistics, self.checks, self._losses, findings["toas"])
        self.headlines: list[Headline] = [
            plan_headline(run.scenario, run.plans, run.facts["fleet"]),
            service_headline(run.scenario, run.plans, findings, self._losses),
            beside_the_given_plan(theory, findings.get("given_plan")),
        ]
        self.answer: Answer = run_answer(run.scenario, run.plans, findings, self.headlines)
        self.summary: dict[str, Any] = {
            "format": RUN_FORMAT,
            "answer": list(self.answer.sentences),
            "headlines": [{key: getattr(line, key) for key in _HEADLINE_KEYS} for line in self.headlines],
            "technical": {line.label: line.for_specialists for line in self.headlines if line.for_specialists},
            **findings,
        }

    def __repr__(self) -> str:
        answers = ", ".join(f"{line.label}: {line.answer}" for line in self.headlines)
        return f"<Validation of {self.run.scenario.name!r}: {answers}>"

    @property
    def lines(self) -> list[Headline]:
        """Return what a screen shows under the answer: the headlines, with that of the fleet before Theory."""
        plan, service, theory = self.headlines
        return [plan, service, *fleet_headlines(self.run.scenario, self.run.plans, self.summary["fleet"]), theory]

    @property
    def failed(self) -> list[Check]:
        """Return the checks on which simulation and theory disagree."""
        return [check for check in self.checks if check.verdict == "fail"]

    @property
    def passed(self) -> bool:
        """Tell whether no check failed. Some may not have applied."""
        return not self.failed

    def check(self, name: str) -> Check:
        """Return the check of this name."""
        return {check.name: check for check in self.checks}[name]

    @property
    def checks_frame(self) -> "pd.DataFrame":
        """Return a data frame with a row for each check. Its intervals are `low`, `high`, `low_95` and `high_95`."""
        import pandas as pd

        rows = [asdict(check) for check in self.checks]
        for row in rows:
            row["low"], row["high"] = row.pop("interval") or (np.nan, np.nan)
            row["low_95"], row["high_95"] = row.pop("interval_95") or (np.nan, np.nan)
        return pd.DataFrame(rows)

    @property
    def users_frame(self) -> "pd.DataFrame":
        """Return a data frame with a row for each user, and dotted columns such as `requirements.opt_d.verdict`."""
        import pandas as pd

        return pd.json_normalize(self.summary["users"])

    def _summarise(self) -> dict[str, Any]:
        statistics, scenario, plan = self.statistics, self.run.scenario, self.run.plan
        air = statistics.rates.air_rate.pooled()
        accuracy = MeasuredAccuracy(statistics.fixes.errors, Comparisons(statistics))
        users = self._users(accuracy)
        anchors = zip(statistics.anchor_ids, statistics.toas.links.not_heard, self._own_checks["anchor"], strict=True)
        verdicts = [user["verdict"] for user in users if "service_area" not in user]
        requirements = [user["requirements"] for user in users]
        people = people_asking(scenario, requirements)
        return {
            "versions": self.run.facts["versions"],
            "hooks": self.run.hooks,
            "scenario": scenario.name,
            "world": world_text(scenario),
            "assumptions": scenario.assumptions(),
            "seed": scenario.seed,
            "duration_s": scenario.duration_s,
            "plan": {
                **plan.model_dump(include={"lower_bound", "uavs_needed", "gap", "cut_short"}),
                "uavs": len(plan.uavs),
                "unserved_users": len({miss.user for miss in plan.unserved} - scenario.test_places),
                "plans": len(self.run.plans),
                "most_uavs": max(len(later.uavs) for later in self.run.plans),
            },
            "service": {verdict: verdicts.count(verdict) for verdict in VERDICTS},
            "people_served_share": number_or_none(people @ all_held(requirements) / people.sum()),
            "service_areas": area_results(plan, users),
            "after_deployment": self._losses.summary(),
            "false_alarm": FALSE_ALARM,
            "checks": [asdict(check) for check in self.checks],
            "pooled": {
                **accuracy.pooled().records(statistics.fixes.error_m.reshape(2, -1, 1))[0],
                "air_rate_at_mean_gain_bps": number_or_none((air.at_mean_gain_bps / air.samples).item()),
            },
            "toas": toa_errors(statistics),
            "against_the_paper": against_the_paper(statistics),
            "against_the_prediction": against_the_prediction(statistics),
            "tracking": statistics.tracks.summary(),
            "availability": self.availability.summary(),
            "without_uavs": self.run.facts.get("without_uavs"),
            "load": self.availability.load(),
            "fleet": self.run.facts["fleet"],
            "anchors": [{"id": name, "not_heard": int(count), "checks": _brief(own)} for name, count, own in anchors],
            "users": users,
        }

    def _users(self, accuracy: MeasuredAccuracy) -> list[dict[str, Any]]:
        statistics, rates, promises = self.statistics, self.statistics.rates.service, self.statistics.fixes.promises
        figures: dict[str, Any] = {"mean_rate_bps": rates.rate_bps / rates.samples}
        figures["predicted_rate_bps"] = rates.predicted_rate_bps / rates.samples
        for index, axis in enumerate(AXES if statistics.has_predictions else ()):
            figures[f"predicted_{axis}_m"] = np.sqrt(promises.predicted_m2[index] / promises.predicted)
        figures |= self.availability.user_figures() | {"longest_gap_s": self._losses.users_gap_s}
        errors, tracks = accuracy.records(statistics.fixes.error_m), statistics.tracks.user_figures()
        users = []
        for index, requirements in enumerate(judge_requirements(statistics, accuracy, self._losses)):
            given = self.run.scenario.users[index]
            user: dict[str, Any] = {"id": given.id, "verdict": overall_verdict(requirements)}
            user["requirements"] = requirements
            user |= {name: number_or_none(values[index]) for name, values in figures.items()} | errors[index]
            user |= {name: number_or_none(values[index]) for name, values in tracks.items()}
            user["checks"] = _brief(self._own_checks["user"][index])
            if given.service_area:
                user["service_area"] = given.service_area
            users.append(user)
        return users


def _brief(checks: dict[str, Check]) -> dict[str, dict[str, Any]]:
    """Return a user's or an anchor's checks as summary.json lists them."""
    tested, untested = ("verdict", "predicted", "measured", "interval", "detectable"), ("verdict", "reason")
    return {
        name: {key: getattr(own, key) for key in (untested if own.reason else tested)} for name, own in checks.items()
    }
