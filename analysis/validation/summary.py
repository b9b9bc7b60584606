"""A run, analysed: the contents of summary.json."""

from dataclasses import asdict
from typing import Any

import numpy as np

from analysis.validation.accuracy import Accuracy, against_the_paper
from analysis.validation.availability import Availability
from analysis.validation.checks import FALSE_ALARM, Check, check_agreement
from analysis.validation.evidence import Evidence
from analysis.validation.metrics import Comparisons
from analysis.validation.requirements import VERDICTS, judge_requirements, overall_verdict
from scenarios.arrays import number_or_none
from sim.records.run import RUN_FORMAT, Run


class Validation:
    """`checks` say whether the run agrees with theory; `summary["users"]` says who got what they asked for."""

    def __init__(self, run: Run) -> None:
        self.run, self.evidence = run, Evidence(run)
        self._agreement = check_agreement(self.evidence)
        self.checks: list[Check] = self._agreement.checks
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # No samples give NaN, stored as null.
            self.availability = Availability(self.evidence)
            self.summary: dict[str, Any] = self._summarise()

    @property
    def failed(self) -> list[Check]:
        """The checks on which simulation and theory disagree."""
        return [check for check in self.checks if check.verdict == "fail"]

    @property
    def passed(self) -> bool:
        """Whether no check failed. Some may not have applied."""
        return not self.failed

    def check(self, name: str) -> Check:
        """One check, by name."""
        return {check.name: check for check in self.checks}[name]

    def _summarise(self) -> dict[str, Any]:
        evidence, scenario, plan = self.evidence, self.run.scenario, self.run.plan
        comparisons, pooled = Comparisons(evidence), evidence.users.pooled()
        users = self._users(Accuracy(evidence.users.sums, comparisons))
        verdicts = [user["verdict"] for user in users]
        return {
            "format": RUN_FORMAT,
            "versions": self.run.facts["versions"],
            "hooks": self.run.hooks,
            "scenario": scenario.name,
            "seed": scenario.seed,
            "duration_s": scenario.duration_s,
            "plan": {
                **plan.model_dump(include={"lower_bound", "uavs_needed", "gap", "cut_short"}),
                "uavs": len(plan.uavs),
                "unserved_users": len({miss.user for miss in plan.unserved}),
                "plans": len(self.run.plans),
                "most_uavs": max(len(later.uavs) for later in self.run.plans),
            },
            "service": {verdict: verdicts.count(verdict) for verdict in VERDICTS},
            "false_alarm": FALSE_ALARM,
            "checks": [asdict(check) for check in self.checks],
            "pooled": {
                **Accuracy(pooled, comparisons).records(evidence.error_m.reshape(2, -1, 1))[0],
                "air_rate_at_mean_gain_bps": number_or_none((pooled["air_paper_rate"] / pooled["air"])[0]),
            },
            "against_the_paper": against_the_paper(evidence),
            "availability": self.availability.summary(),
            "load": self.availability.load(),
            "fleet": self.run.facts["fleet"],
            "anchors": [
                {"id": name, "not_heard": int(unheard), "checks": _brief(checks)}
                for name, unheard, checks in zip(
                    evidence.anchor_ids,
                    evidence.anchors.sums["unheard"],
                    self._agreement.individual["anchor"],
                    strict=True,
                )
            ],
            "users": users,
        }

    def _users(self, accuracy: Accuracy) -> list[dict[str, Any]]:
        evidence, sums = self.evidence, self.evidence.users.sums
        parts = zip(
            evidence.situation.user_ids,
            judge_requirements(evidence, accuracy),
            self.availability.user_records(),
            (np.array([sums["rate"], sums["predicted_rate"]]) / sums["rates"]).T,
            accuracy.records(evidence.error_m),
            self._agreement.individual["user"],
            strict=True,
        )
        return [
            {
                "id": name,
                "verdict": overall_verdict(requirements),
                "requirements": requirements,
                **availability,
                "mean_rate_bps": number_or_none(rates_bps[0]),
                "predicted_rate_bps": number_or_none(rates_bps[1]),
                **errors,
                "checks": _brief(checks),
            }
            for name, requirements, availability, rates_bps, errors, checks in parts
        ]


def _brief(checks: dict[str, Check]) -> dict[str, dict[str, Any]]:
    return {
        name: {"verdict": check.verdict, "reason": check.reason}
        if check.reason
        else {
            "verdict": check.verdict,
            "predicted": check.predicted,
            "measured": check.measured,
            "interval": check.interval,
        }
        for name, check in checks.items()
    }
