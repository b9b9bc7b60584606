"""One run contributes a tally to a campaign: a few sums and histograms, whatever its size."""

import io
import tempfile
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from ilacsim.analysis.validation.fixes import AXES, FCC_HORIZONTAL_M, FCC_VERTICAL_M, FixTerms, TrackTotals
from ilacsim.analysis.validation.intervals import effective_count, log_inverse_determinant
from ilacsim.analysis.validation.loads import add_lateness
from ilacsim.analysis.validation.reading import Sums
from ilacsim.analysis.validation.requirements import all_held, overall_verdict, people_asking, requirements_of
from ilacsim.planner.evaluation.situation import RATE
from ilacsim.planner.plan import Plan
from ilacsim.planner.random_users import with_users_drawn
from ilacsim.scenarios.arrays import Floats, Ints
from ilacsim.scenarios.errors import quietly
from ilacsim.scenarios.hooks import NO_HOOKS, Hooks
from ilacsim.scenarios.loading.load import pinned
from ilacsim.scenarios.schema.migration import padded_tally
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.operations.occasions import Traffic
from ilacsim.sim.operations.world import World
from ilacsim.sim.positioning.fixes import NO_FIX
from ilacsim.sim.radio.association import Cause
from ilacsim.sim.radio.network import Batch
from ilacsim.sim.records.recorder import Rows
from ilacsim.sim.records.run import Run, record_run
from ilacsim.sim.records.tables import TableWriter
from ilacsim.sim.simulation import Simulation
from ilacsim.sim.streams import GaussianProcess
from ilacsim.sim.traffic.scheduler import DATA

EDGES_M = np.logspace(-6, 6, 12 * 400 + 1)
"""The bins are 0.6 % wide. After the last come failed fixes."""
HISTOGRAMS = (*AXES, "track")
HORIZONTAL, VERTICAL, TRACK = range(len(HISTOGRAMS))
MAP_CELLS = 24
_FEWEST_FOR_OPT_D = 5

SUMS = (
    "runs", "uavs", "unserved", "users", "occasions", "good", "fixes", "ok", "ambiguous", "no_fix",
    "x_error_m", "y_error_m", "z_error_m", "horizontal_square_m2", "vertical_square_m2",
    "horizontal_within", "vertical_within", "within_both",
    "sound", "horizontal_ratio", "vertical_ratio", "active", "rated", "samples", "below", "ground", "outage",
    "followed", "tracked", "track_m2", "track_within", "covered", "seen", "known", "wait_s",
    "shared_runs", "busiest_load", "cell_s", "used_s", "carried_bps", "messages", "delivered", "delays_s",
    "due", "late", "bounded", "horizontal_bound_m2", "vertical_bound_m2", "shaped", "shaped_log_opt_d",
    "log_measured_opt_d", "sized", "to_bring", "equipped", "batteries", "chargers", "people", "people_served",
    "people_unsure",
)  # fmt: skip
"""A tally stores its sums in this order, so a new one goes at the end."""


@dataclass(frozen=True)
class RunTally:
    """A tally holds all that a campaign keeps of one run."""

    sums: Floats
    """The sums are in the order of SUMS."""
    histograms: Ints
    """The histograms have a row for each of HISTOGRAMS, and a column for each edge."""
    cells: Floats
    """The map holds fixes, successes and their squared horizontal error, in shape (3, cells, cells)."""
    cut_short: Ints

    def to_bytes(self) -> bytes:
        """Return this tally as the contents of an npz file."""
        stream = io.BytesIO()
        np.savez_compressed(stream, names=np.array(SUMS), **vars(self))
        return stream.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "RunTally":
        """Read a tally from the contents of an npz file."""
        with np.load(io.BytesIO(content)) as stored:
            sums, histograms, *others = (stored[field.name] for field in fields(cls))
        return cls(padded_tally(sums, len(SUMS)), padded_tally(histograms, len(HISTOGRAMS)), *others)


class _Listener:
    """This listener adds up a run's batches, with the terms that the run's own validation would take."""

    def __init__(self, scenario: Scenario, box_m: Floats) -> None:
        self.rows, self.totals = Rows(scenario), TrackTotals(len(scenario.users))
        self.histograms = np.zeros((len(HISTOGRAMS), len(EDGES_M)), np.int64)
        self.cells = Sums(MAP_CELLS**2)
        self._box_m = box_m

    def __call__(self, batch: Batch) -> None:
        sums, scene, bound, stations = self.totals.sums, batch.scene, batch.predictions.bound, batch.station_links
        user = np.tile(scene.association.users, batch.shape[0])
        rate_settled, settled = batch.settled.reshape(2, -1)
        true_m = scene.user_m.reshape(3, -1)
        rows = self.rows.applicability(batch) | {
            "time_s": np.repeat(scene.times_s, batch.shape[1]),
            "user": user,
            "settled": settled,
            "status": batch.fixes.status,
            "crlb_horizontal_m": bound.horizontal_rmse_m,
            "crlb_vertical_m": bound.vertical_rmse_m,
            "shared_ellipsoid": batch.predictions.shared_share[2],
        }
        fixes = FixTerms(rows, batch.error_m.reshape(3, -1), np.log(np.where(bound.regular, bound.opt_d, 1)))
        fixes.add_errors(sums)
        within = fixes.size_m <= np.array([[FCC_HORIZONTAL_M], [FCC_VERTICAL_M]])
        sums.add(user, settled, no_fix=batch.fixes.status == NO_FIX, within=within, within_both=within[0] & within[1])
        sums.add(user, fixes.ok & fixes.is_sound, sound=1, ratio=fixes.square_m2 / fixes.bound_m2)
        for histogram in (HORIZONTAL, VERTICAL):
            self._count(histogram, fixes.size_m[histogram, settled])
        if batch.tracks is not None:
            error_m = np.hypot(*(batch.tracks["position_m"].T - true_m)[:2])
            self.totals.add_errors(rows, error_m, batch.tracks["error_95_m"])
            self._count(TRACK, error_m[settled])

        asks_for_a_rate = np.isfinite(np.tile(batch.needs[RATE], batch.shape[0]))
        sums.add(user, rate_settled & asks_for_a_rate, samples=1, below=batch.is_short.ravel())
        good, rated = (causes.ravel() == Cause.NONE for causes in (batch.fix_causes(), batch.rate_causes()))
        ground, outage = (stations.cell >= 0).ravel(), (stations.gain < stations.predicted_gain).ravel()
        sums.add(
            user,
            np.ones_like(good),
            occasions=int(batch.takes_fixes),
            active=1,
            good=good,
            rated=rated,
            ground=ground,
            outage=outage,
        )

        share = (true_m[:2] - self._box_m[:, :1]) / np.maximum(np.diff(self._box_m), 1e-9)
        column, row = np.clip(share * MAP_CELLS, 0, MAP_CELLS - 1).astype(int)
        layers = np.array([settled, fixes.ok, np.where(fixes.ok, fixes.square_m2[0], 0)])
        self.cells.add(row * MAP_CELLS + column, np.logical_and(*((share >= 0) & (share <= 1))), layers=layers)

    def _count(self, histogram: int, error_m: Floats) -> None:
        bins = np.clip(np.searchsorted(EDGES_M, error_m) - 1, 0, len(EDGES_M) - 2)
        bins[~np.isfinite(error_m)] = len(EDGES_M) - 1
        self.histograms[histogram] += np.bincount(bins, minlength=len(EDGES_M))


def _of_opt_d(sums: Sums, scenario: Scenario) -> dict[str, float]:
    """Return the sums for geometric means over the users. Each user's errors make an ellipsoid of their own."""
    known = sums.bounded >= _FEWEST_FOR_OPT_D
    fixes, (shared, root) = sums.ok[known], sums.and_roots("shared")[:, known]
    drift = GaussianProcess.drift(scenario.fleet.error_correlation_s)
    inflation = drift.inflation(scenario.positioning.period_s, scenario.occasion_count, 2)
    count = effective_count(fixes, shared, root, inflation)
    measured = log_inverse_determinant(sums.products_m2[..., known], fixes, count)
    kept = np.isfinite(measured)
    return {
        "shaped": fixes[kept].sum(),
        "shaped_log_opt_d": fixes[kept] @ (sums.log_opt_d[known] / sums.bounded[known])[kept],
        "log_measured_opt_d": fixes[kept] @ measured[kept],
    }


def _of_shared_cells(traffic: Traffic, world: World, sums: Sums) -> dict[str, float]:
    """Return the totals of the cells over the whole run, and add the messages' lateness to the users' sums."""
    cells, messages, duration_s = traffic.cell_log.columns(), traffic.message_log.columns(), world.scenario.duration_s
    per_s = 1, cells["load"], cells["carried_bps"]
    cell_s, used_s, bits = (np.bincount(cells["cell"], cells["span_s"] * each) for each in per_s)
    user, delay_s = messages["user"], messages["delivered_s"] - messages["created_s"]
    deadline_s, counted = world.truth.traffic["deadline_s"][user], (messages["kind"] == DATA) & ~messages["lost"]
    add_lateness(sums, user, counted, messages["created_s"], delay_s, deadline_s, duration_s)
    return {
        "shared_runs": 1,
        "busiest_load": (used_s[bits > 0] / cell_s[bits > 0]).max(initial=0),
        "cell_s": cell_s[bits > 0].sum(),
        "used_s": used_s[bits > 0].sum(),
        "carried_bps": bits.sum() / duration_s,
        "messages": len(delay_s),
        "delivered": np.isfinite(delay_s).sum(),
        "delays_s": np.nansum(delay_s),
    }


def _totals(simulation: Simulation, tracks: TrackTotals) -> dict[str, float]:
    """Return a finished run's totals over all users, by their names in SUMS."""
    first, sums, waits_s = simulation.world.plans[0], tracks.sums, tracks.waits_s()
    totals = {"runs": 1.0, "uavs": len(first.uavs), "users": len(first.users)}
    totals["unserved"] = len({miss.user for miss in first.unserved})
    if simulation.hooks.controller:  # Its first orders say little, so the UAVs that flew are counted.
        totals |= {"uavs": sum(uav.sorties > 0 for uav in simulation.world.fleet.uavs), "users": 0, "unserved": 0}
    totals["seen"] = np.isfinite(tracks.seen_s).sum()
    totals |= {"known": np.isfinite(waits_s).sum(), "wait_s": float(np.nansum(waits_s))}
    if sums.totals:  # Otherwise nobody was ever present.
        totals |= _of_opt_d(sums, simulation.scenario)
    if simulation.traffic:
        totals |= _of_shared_cells(simulation.traffic, simulation.world, sums)
    for name, by_user in sums.totals.items():
        if by_user.ndim == 2:
            axes = AXES if len(by_user) == len(AXES) else "xyz"
            totals |= {f"{axis}_{name}": own.sum() for axis, own in zip(axes, by_user, strict=True)}
        else:
            totals[name] = by_user.sum()
    return totals


def _for_planners(run: Run) -> dict[str, float]:
    """Return what to bring for the flight, and how many it served, as the run's own answer has them."""
    fleet, requirements = run.facts["fleet"], requirements_of(run)
    people, verdicts = people_asking(run.scenario, requirements), list(map(overall_verdict, requirements))
    whole = None if fleet.get("had_gap") else fleet.get("fleet_for_this_run")
    return {
        "sized": 1,
        "to_bring": whole or fleet.get("fleet_as_flown") or fleet["uavs_used"],
        "equipped": bool(fleet.get("batteries_needed")),
        "batteries": fleet.get("batteries_needed") or 0,
        "chargers": fleet.get("chargers_needed") or 0,
        "people": people.sum(),
        "people_served": people[all_held(requirements)].sum(),
        "people_unsure": people[np.isin(verdicts, ("too_short", "not_measured"))].sum(),
    }


def tally_run(
    scenario: Scenario, plan: Plan | None, raw_fixes: bool, hooks: Hooks = NO_HOOKS
) -> tuple[bytes, bytes | None]:
    """Simulate one run. Its tally and any raw fixes come back as bytes, so no file system need be shared."""
    map_box_m = np.array(scenario.widest_box_m())
    scenario = pinned(with_users_drawn(scenario))
    listener = _Listener(scenario, map_box_m)
    with tempfile.TemporaryDirectory(prefix="ilacsim-") as folder:
        writer = TableWriter(Path(folder) / "fixes.parquet")

        def listen(batch: Batch) -> None:
            listener(batch)
            if raw_fixes and batch.takes_fixes:
                writer.write(listener.rows.fixes(batch), batch.scene.times_s)

        if scenario.profile == "field":  # Who is served is judged from a run's tables.
            simulation = record_run(scenario, Path(folder), [listen], hooks, plan)
            with quietly():
                totals = _for_planners(Run(folder))
        else:
            simulation, totals = Simulation(scenario, [listen], hooks), {}
            simulation.run(plan)
        writer.close()
        raw = writer.path.read_bytes() if writer.rows else None
    totals |= _totals(simulation, listener.totals)
    sums = np.array([totals.get(name, 0) for name in SUMS], float)  # Only some runs have tracks or shared cells.
    cells = np.broadcast_to(listener.cells.layers, (3, MAP_CELLS**2)).reshape(3, MAP_CELLS, MAP_CELLS)
    cut_short = any(made.cut_short for made in simulation.world.plans[0 if plan is None else 1 :])
    return RunTally(sums, listener.histograms, cells, np.array(cut_short)).to_bytes(), raw
