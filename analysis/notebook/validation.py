"""The `Validation` that users get."""

from analysis.validation import summary
from analysis.validation.headlines.wording import counted
from scenarios.display import Displayed


class Validation(summary.Validation, Displayed):
    """`checks` say whether the run agrees with theory; `summary["users"]` says who got what they asked for."""

    def __repr__(self) -> str:
        answers = ", ".join(f"{line.label}: {line.answer}" for line in self.headlines)
        return f"<Validation of {self.run.scenario.name!r}: {answers}; {counted(len(self.failed), 'check')} failed>"
