"""One pass over a run's tables, gathering all that the checks and the report need."""

import numpy as np

from analysis.validation.fixes import FixStatistics
from analysis.validation.frames import ReplayFrames
from analysis.validation.rates import RATE_COLUMNS, RateStatistics
from analysis.validation.reading import TableReader
from analysis.validation.toas import TOA_COLUMNS, ToaStatistics
from planner.search.situation import RATE, Situation
from sim.radio.channel import Channel
from sim.records import recorder
from sim.records.run import Run
from sim.streams import Process

ABSENT = -1
SERVICES = ("rate", "position")
RATE_SERVICE, POSITION_SERVICE = range(2)


class RunStatistics:
    """Sums by user and anchor, and a few compact grids."""

    def __init__(self, run: Run) -> None:
        reader = TableReader(run)
        scenario = run.scenario
        occasions = scenario.occasion_count
        users = len(scenario.users)
        self.run, self.scenario = run, scenario
        self.situation = Situation.of(scenario)
        self.channel = Channel(scenario)
        self.anchor_ids = reader.anchor_ids
        self.fixes = FixStatistics(scenario, run.facts["rows"].get(recorder.FIXES, 1))
        self.rates = RateStatistics(scenario, self.channel.model.air_sight, self.situation.needs[RATE])
        self.toas = ToaStatistics(users, len(self.anchor_ids))
        self.frames = ReplayFrames(occasions, users)
        self.cause = np.full((len(SERVICES), occasions, users), ABSENT, np.int8)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # Such rows are not chosen.
            self._read(reader)

    def _read(self, reader: TableReader) -> None:
        for rows in reader.fixes():
            self.fixes.add(rows)
            self.frames.add_fixes(rows)
            self.cause[POSITION_SERVICE, rows["occasion"], rows["user"]] = rows["cause"]
        for rows in reader.rows(recorder.RATES, RATE_COLUMNS):
            self.rates.add(rows)
            self.frames.add_rates(rows)
            self.cause[RATE_SERVICE, rows["occasion"], rows["user"]] = rows["cause"]
        for rows in reader.rows(recorder.TOAS, TOA_COLUMNS):
            self.toas.add(rows)

    def inflation(self, process: Process, power: int) -> float:
        """How many consecutive samples of one of the channel's processes count as one."""
        return process.inflation(self.scenario.positioning.period_s, self.scenario.occasion_count, power)
