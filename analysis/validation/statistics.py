"""One pass over a run's tables gathers all that the checks and the report need."""

import numpy as np

from ilacsim.analysis.validation.fixes import FixStatistics, ReplayFrames, TrackStatistics
from ilacsim.analysis.validation.links import (
    OTHER_RATE_COLUMNS,
    OTHER_TOA_COLUMNS,
    RATE_COLUMNS,
    TOA_COLUMNS,
    RateStatistics,
    ToaStatistics,
)
from ilacsim.analysis.validation.loads import LoadStatistics
from ilacsim.analysis.validation.reading import Chunk, TableReader
from ilacsim.planner.evaluation.situation import RATE, Situation
from ilacsim.scenarios.arrays import map_in_order
from ilacsim.scenarios.model.radio.link_model import lasting_range_variance_m2, uav_range_variance_s2
from ilacsim.scenarios.schema.other_worlds import as_it_is
from ilacsim.sim.radio.channel import Channel
from ilacsim.sim.radio.measuring import occasion_times_s
from ilacsim.sim.records import recorder
from ilacsim.sim.records.run import Run
from ilacsim.sim.streams import GaussianProcess, ProcessMixture

ABSENT = -1
SERVICES = ("rate", "position")
RATE_SERVICE, POSITION_SERVICE = range(2)


class RunStatistics:
    """This holds a run's sums by user and by anchor, and a few compact grids."""

    def __init__(self, run: Run) -> None:
        reader = TableReader(run)
        scenario = run.scenario
        occasions = scenario.occasion_count
        users = len(scenario.users)
        self.run, self.scenario = run, scenario
        self.situation = Situation.of(as_it_is(scenario))
        """This is what people really asked for and sent. Theory rests on `scenario` and `channel`, as believed."""
        self.channel = Channel(scenario)
        self.has_lasting_errors = bool(lasting_range_variance_m2(scenario.radio, scenario.stations).any())
        self.has_slow_errors = bool(self.channel.echoes.share or self.channel.station_clocks.share)
        self.anchor_ids = reader.anchor_ids
        self.has_fixes = run.facts["rows"].get(recorder.FIXES) != 0
        """This is false where nobody asked for a position."""
        self.fixes = FixStatistics(scenario, run.facts["rows"].get(recorder.FIXES, 1))
        self.rates = RateStatistics(scenario, self.channel.model.air_sight, self.situation.needs[RATE])
        self.has_predictions = bool(reader.stored(recorder.TOAS, ["mean_snr_db"]))
        self.toas = ToaStatistics(scenario, self.channel.model.air_sight, len(self.anchor_ids))
        self.tracks = TrackStatistics(scenario)
        self.frames = ReplayFrames(occasions, users)
        self.edges_s = np.minimum(occasion_times_s(scenario, np.arange(occasions + 1)), scenario.duration_s)
        """Each occasion stands for the time from one of these to the next."""
        self.cause = np.full((len(SERVICES), occasions, users), ABSENT, np.int8)
        self.settled = np.zeros(self.cause.shape, bool)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # Such rows are not chosen.
            halves = self._read_fixes_and_rates, self._read_toas  # They share no sums.
            list(map_in_order(lambda read: read(reader), halves))
            self.loads = LoadStatistics(run, self.anchor_ids) if self.situation.scenario.radio.shared else None

    def _read_fixes_and_rates(self, reader: TableReader) -> None:
        for rows in reader.fixes():
            self.fixes.add(rows, self.has_predictions)
            self.frames.add_fixes(rows)
            if "track_x_m" in rows:
                self.tracks.add(rows)
            self._add_service(POSITION_SERVICE, rows)
        for rows in reader.rows(recorder.RATES, RATE_COLUMNS + reader.stored(recorder.RATES, OTHER_RATE_COLUMNS)):
            self.rates.add(rows)
            self.frames.add_rates(rows)
            self._add_service(RATE_SERVICE, rows)

    def _read_toas(self, reader: TableReader) -> None:
        for rows in reader.rows(recorder.TOAS, TOA_COLUMNS + reader.stored(recorder.TOAS, OTHER_TOA_COLUMNS)):
            self.toas.add(rows)

    def _add_service(self, service: int, rows: Chunk) -> None:
        self.cause[service, rows["occasion"], rows["user"]] = rows["cause"]
        self.settled[service, rows["occasion"], rows["user"]] = rows["settled"]

    def anchors_inflation(self, power: int) -> float:
        """Return the inflation of the anchors' errors. Only the masts' have a lasting part, which counts by links."""
        masts_s2 = self.toas.ground_snr.samples.sum() * self.scenario.radio.station_clock_error_s**2
        uavs_s2 = uav_range_variance_s2(self.scenario.fleet)
        of_masts = masts_s2 / (masts_s2 + self.toas.air_snr.samples.sum() * uavs_s2) if masts_s2 else 0.0
        quick, slow = (self.inflation(process, power) for process in (self.channel.errors, self.channel.station_clocks))
        return float(quick + of_masts * (slow - quick))

    def inflation(self, process: GaussianProcess | ProcessMixture, power: int) -> float:
        """Return how many consecutive samples of one of the channel's processes count as one."""
        return process.inflation(self.scenario.positioning.period_s, self.scenario.occasion_count, power)
