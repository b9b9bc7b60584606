"""A validation analyses a run, and gives the contents of summary.json."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.validation.accuracy import MeasuredAccuracy, against_the_paper, against_the_prediction, toa_errors
from analysis.validation.areas import area_results
from analysis.validation.availability import Availability
from analysis.validation.checks import FALSE_ALARM, Check, check_agreement
from analysis.validation.fixes import AXES
from analysis.validation.given_plan import against_the_given_plan
from analysis.validation.headlines.answer import Answer, run_answer
from analysis.validation.headlines.plan import plan_headline
from analysis.validation.headlines.service import service_headline, what_went_wrong
from analysis.validation.headlines.theory import beside_the_given_plan, theory_headline
from analysis.validation.headlines.wording import Headline
from analysis.validation.headlines.world import world_text
from analysis.validation.losses import Losses
from analysis.validation.metrics import Comparisons
from analysis.validation.requirements import VERDICTS, judge_requirements, overall_verdict
from analysis.validation.statistics import RunStatistics
from scenarios.arrays import number_or_none
from scenarios.display import Displayed
from sim.records.run import RUN_FORMAT, Run

if TYPE_CHECKING:
    import pandas as pd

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
    summary : dict
        The contents of summary.json. Its "users" hold each user's verdict and figures.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self.statistics = RunStatistics(run)
        self._agreement = check_agreement(self.statistics)
        self.checks: list[Check] = self._agreement.checks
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
        wrong = [] if self.headlines[1].tone == "good" else what_went_wrong(findings, self._losses)
        self.answer: Answer = run_answer(run.scenario, run.plans, findings, self.headlines, wrong)
        self.summary: dict[str, Any] = {
            "format": RUN_FORMAT,
            "answer": list(self.answer.sentences),
            "headlines": [{key: getattr(line, key) for key in _HEADLINE_KEYS} for line in self.headlines],
            "technical": {line.label: line.technical for line in self.headlines if line.technical},
            **findings,
        }

    def __repr__(self) -> str:
        answers = ", ".join(f"{line.label}: {line.answer}" for line in self.headlines)
        return f"<Validation of {self.run.scenario.name!r}: {answers}>"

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
        own_checks = self._agreement.individual["anchor"]
        anchors = zip(statistics.anchor_ids, statistics.toas.links.not_heard, own_checks, strict=True)
        verdicts = [user["verdict"] for user in users if "service_area" not in user]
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
            "load": self.availability.load(),
            "fleet": self.run.facts["fleet"],
            "anchors": [{"id": name, "not_heard": int(count), "checks": _brief(own)} for name, count, own in anchors],
            "users": users,
        }

    def _users(self, accuracy: MeasuredAccuracy) -> list[dict[str, Any]]:
        statistics, rates, promises = self.statistics, self.statistics.rates.service, self.statistics.promises
        means = {"mean_rate_bps": rates.rate_bps / rates.samples}
        means["predicted_rate_bps"] = rates.predicted_rate_bps / rates.samples
        for index, axis in enumerate(AXES if statistics.has_predictions else ()):
            means[f"predicted_{axis}_m"] = np.sqrt(promises.predicted_m2[index] / promises.predicted)
        parts = [self.availability.user_records(), self._losses.user_records()]
        parts += [accuracy.records(statistics.fixes.error_m), statistics.tracks.user_records()]
        users = []
        for index, requirements in enumerate(judge_requirements(statistics, accuracy, self._losses)):
            given = self.run.scenario.users[index]
            user: dict[str, Any] = {"id": given.id, "verdict": overall_verdict(requirements)}
            user["requirements"] = requirements
            user |= {name: number_or_none(values[index]) for name, values in means.items()}
            user |= {name: value for records in parts for name, value in records[index].items()}
            user["checks"] = _brief(self._agreement.individual["user"][index])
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
