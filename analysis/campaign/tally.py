"""What one run contributes to a campaign: a few sums and histograms, whatever its size."""

import io
import tempfile
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from analysis.validation.fixes import SOUND_GEOMETRY, why_not_linear
from analysis.validation.intervals import effective_count, log_inverse_determinant
from analysis.validation.sums import Group
from analysis.validation.tracking import FCC_HORIZONTAL_M, FCC_VERTICAL_M, is_known
from planner.evaluation.situation import RATE
from planner.plan import Plan
from scenarios.arrays import Bools, Floats, Ints
from scenarios.hooks import NO_HOOKS, Hooks
from scenarios.loading.load import pinned
from scenarios.loading.random_users import with_users_drawn
from scenarios.schema.migration import padded_tally
from scenarios.schema.scenario import Scenario
from sim.operations.traffic import Traffic
from sim.operations.world import World
from sim.positioning.fixes import AMBIGUOUS, NO_FIX, OK
from sim.positioning.tracking.tracker import Tracks
from sim.radio.batch import Batch
from sim.radio.causes import Cause
from sim.radio.scene import Scene
from sim.records.recorder import Rows
from sim.records.tables import OccasionWriter
from sim.simulation import Simulation
from sim.streams import Process
from sim.traffic.tables import DATA

EDGES_M = np.logspace(-6, 6, 12 * 400 + 1)
"""Bins 0.6 % wide. After the last come failed fixes."""
HORIZONTAL, VERTICAL, TRACK = range(HISTOGRAMS := 3)
MAP_CELLS = 24
_FEWEST_FOR_OPT_D = 5

SUMS = (
    "runs", "uavs", "unserved", "users", "occasions", "good", "fixes", "ok", "ambiguous", "no_fix",
    "error_x", "error_y", "error_z", "square_horizontal", "square_vertical",
    "within_horizontal", "within_vertical", "within_both",
    "linear", "ratio_horizontal", "ratio_vertical", "active", "rated", "rates", "below", "ground", "outage",
    "followed", "tracked", "square_track", "track_within", "track_covered", "seen", "known", "wait_s",
    "shared_runs", "busiest_load", "cell_s", "used_s", "carried_bps", "messages", "delivered", "delay_s", "due", "late",
    "bounded", "bound_horizontal", "bound_vertical", "shaped", "log_opt_d", "log_measured_opt_d",
)  # fmt: skip


@dataclass(frozen=True)
class RunTally:
    """One run."""

    sums: Floats
    """In the order of SUMS."""
    histograms: Ints
    """Shape (HISTOGRAMS, edges)."""
    cells: Floats
    """Fixes, successes and their squared horizontal error, shape (3, cells, cells)."""
    cut_short: Ints

    def to_bytes(self) -> bytes:
        """This tally as the contents of an npz file."""
        stream = io.BytesIO()
        np.savez_compressed(stream, names=np.array(SUMS), **vars(self))
        return stream.getvalue()

    @classmethod
    def load(cls, path: Path) -> "RunTally":
        """Read a tally from an npz file."""
        return cls.from_bytes(path.read_bytes())

    @classmethod
    def from_bytes(cls, content: bytes) -> "RunTally":
        """Read a tally from the contents of an npz file."""
        with np.load(io.BytesIO(content)) as stored:
            sums, histograms, *others = (stored[field.name] for field in fields(cls))
        return cls(padded_tally(sums, len(SUMS)), padded_tally(histograms, HISTOGRAMS), *others)


class _Listener:
    def __init__(self, scenario: Scenario, box_m: Floats) -> None:
        self.sums = dict.fromkeys(SUMS, 0.0)
        self.histograms = np.zeros((HISTOGRAMS, len(EDGES_M)), np.int64)
        self.cells = np.zeros((3, MAP_CELLS**2))
        self.box_m = box_m
        self.rows = Rows(scenario)
        self.seen_s, self.known_s = np.full((2, len(scenario.users)), np.inf)
        self._users = len(scenario.users)
        # By user, of the fixes that succeeded and have a bound.
        self._products_m2 = np.zeros((3, 3, self._users))
        self._bounded, self._log_opt_d, self._shared = np.zeros((3, self._users))

    def _add_bounds(self, batch: Batch, chosen: Bools) -> None:
        bound = batch.predictions.bound
        self._add(
            bounded=chosen,
            bound_horizontal=bound.horizontal_rmse_m[chosen] ** 2,
            bound_vertical=bound.vertical_rmse_m[chosen] ** 2,
        )
        by_user = Group(np.tile(batch.scene.association.users, batch.shape[0]), chosen, self._users)
        self._bounded += by_user.count()
        self._products_m2 += by_user.products(batch.error_m.reshape(3, -1))
        self._log_opt_d += by_user.sum(np.log(np.where(chosen, bound.opt_d, 1)))
        self._shared += by_user.sum(batch.predictions.shared_share[2] ** 2)

    def opt_d_sums(self, scenario: Scenario) -> dict[str, float]:
        """Return the sums for geometric means over the users. Each user's errors make an ellipsoid of their own."""
        known = self._bounded >= _FEWEST_FOR_OPT_D
        fixes, shared = self._bounded[known], self._shared[known]
        drift = Process.drift(scenario.fleet.error_correlation_s)
        inflation = drift.inflation(scenario.positioning.period_s, scenario.occasion_count, 2)
        count = effective_count(fixes, shared, np.sqrt(shared), inflation)
        measured = log_inverse_determinant(self._products_m2[..., known], fixes, count)
        kept = np.isfinite(measured)
        return {
            "shaped": fixes[kept].sum(),
            "log_opt_d": self._log_opt_d[known][kept].sum(),
            "log_measured_opt_d": fixes[kept] @ measured[kept],
        }

    def _add(self, **terms: np.ndarray) -> None:
        for name, values in terms.items():
            self.sums[name] += float(values.sum())

    def _count(self, histogram: int, found_m: Floats, attempts: int) -> None:
        bins = np.clip(np.searchsorted(EDGES_M, found_m) - 1, 0, len(EDGES_M) - 2)
        self.histograms[histogram] += np.bincount(bins, minlength=len(EDGES_M))
        self.histograms[histogram, -1] += attempts - len(found_m)

    def _add_tracks(self, scene: Scene, tracks: Tracks, settled: Bools) -> None:
        error_m = np.hypot(*(tracks.position_m.T - scene.user_m.reshape(3, -1))[:2])
        tracked = settled & np.isfinite(error_m)
        self._add(
            followed=settled,
            tracked=tracked,
            square_track=error_m[tracked] ** 2,
            track_within=error_m[tracked] <= FCC_HORIZONTAL_M,
            track_covered=(error_m <= tracks.error_95_m)[tracked],
        )
        self._count(TRACK, error_m[tracked], int(settled.sum()))
        users = scene.association.users
        known = is_known(error_m, tracks.error_95_m).reshape(-1, len(users))
        self.seen_s[users] = np.minimum(self.seen_s[users], scene.times_s[0])
        self.known_s[users] = np.minimum(
            self.known_s[users], np.where(known, scene.times_s[:, None], np.inf).min(axis=0)
        )

    def __call__(self, batch: Batch) -> None:
        rate_settled, settled = batch.settled.reshape(2, -1)
        status = batch.fixes.status
        error_m = batch.error_m.reshape(3, -1)
        bound = batch.predictions.bound
        ok = settled & (status == OK)
        size_m = np.array([np.hypot(*error_m[:2]), np.abs(error_m[2])])
        within = ok & (size_m <= np.array([[FCC_HORIZONTAL_M], [FCC_VERTICAL_M]]))
        geometry = {**self.rows.applicability(batch), "crlb_horizontal_m": bound.horizontal_rmse_m}
        linear = ok & np.isin(why_not_linear(geometry), SOUND_GEOMETRY)  # Impairments are what the ratio is to show.
        causes = batch.rate_causes().ravel()
        stations = batch.station_links
        asking = rate_settled & np.tile(np.isfinite(batch.needs[RATE]), batch.shape[0])
        self._add(
            occasions=np.array(status.size),
            good=batch.fix_causes() == Cause.NONE,
            fixes=settled,
            ok=ok,
            ambiguous=settled & (status == AMBIGUOUS),
            no_fix=settled & (status == NO_FIX),
            error_x=error_m[0, ok],
            error_y=error_m[1, ok],
            error_z=error_m[2, ok],
            square_horizontal=size_m[0, ok] ** 2,
            square_vertical=size_m[1, ok] ** 2,
            within_horizontal=within[0],
            within_vertical=within[1],
            within_both=within.all(axis=0),
            linear=linear,
            ratio_horizontal=(size_m[0, linear] / bound.horizontal_rmse_m[linear]) ** 2,
            ratio_vertical=(size_m[1, linear] / bound.vertical_rmse_m[linear]) ** 2,
            active=np.array(causes.size),
            rated=causes == Cause.NONE,
            rates=asking,
            below=asking & (causes != Cause.NONE),
            ground=stations.cell >= 0,
            outage=stations.gain < stations.predicted_gain,
        )
        self._add_bounds(batch, ok & bound.regular)
        for histogram in (HORIZONTAL, VERTICAL):
            self._count(histogram, size_m[histogram, ok], int(settled.sum()))
        if batch.tracks:
            self._add_tracks(batch.scene, batch.tracks, settled)
        share = (batch.scene.user_m[:2].reshape(2, -1) - self.box_m[:, :1]) / np.maximum(np.diff(self.box_m), 1e-9)
        column, row = np.clip(share * MAP_CELLS, 0, MAP_CELLS - 1).astype(int)
        mapped = settled & ((share >= 0) & (share <= 1)).all(axis=0)
        for layer, weights in zip(
            self.cells, (mapped, mapped & ok, np.where(mapped & ok, size_m[0] ** 2, 0)), strict=True
        ):
            layer += np.bincount(row * MAP_CELLS + column, weights, MAP_CELLS**2)


def _of_shared_cells(traffic: Traffic, world: World) -> dict[str, float]:
    """Over the whole run. A message is due if its deadline passed before the end."""
    cells, messages, duration_s = traffic.cell_log.rows(), traffic.message_log.rows(), world.scenario.duration_s
    cell_s, used_s, bits = (
        np.bincount(cells.cell, cells.span_s * values) for values in (1, cells.load, cells.carried_bps)
    )
    delay_s = messages.delivered_s - messages.created_s
    deadline_s = world.truth.traffic["deadline_s"][messages.place]
    is_due = (messages.kind == DATA) & (messages.created_s + deadline_s <= duration_s) & ~messages.lost
    return {
        "shared_runs": 1,
        "busiest_load": (used_s[bits > 0] / cell_s[bits > 0]).max(initial=0),
        "cell_s": cell_s[bits > 0].sum(),
        "used_s": used_s[bits > 0].sum(),
        "carried_bps": bits.sum() / duration_s,
        "messages": len(delay_s),
        "delivered": np.isfinite(delay_s).sum(),
        "delay_s": np.nansum(delay_s),
        "due": is_due.sum(),
        "late": (is_due & ~(delay_s <= deadline_s)).sum(),
    }


def tally_run(
    scenario: Scenario, plan: Plan | None, raw_fixes: bool, hooks: Hooks = NO_HOOKS
) -> tuple[bytes, bytes | None]:
    """Simulate one run. Its tally and any raw fixes come back as bytes, so no file system need be shared."""
    map_box_m = np.array(scenario.widest_box_m())
    scenario = pinned(with_users_drawn(scenario))
    listener = _Listener(scenario, map_box_m)
    simulation = Simulation(scenario, [listener], hooks)
    raw = None
    if raw_fixes:
        with tempfile.TemporaryDirectory() as folder:
            writer = OccasionWriter(Path(folder) / "fixes.parquet")
            simulation.occasions.listeners.append(
                lambda batch: writer.write_occasions(batch.scene.times_s, listener.rows.fixes(batch))
            )
            simulation.run(plan)
            writer.close()
            raw = writer.path.read_bytes() if writer.rows else None
    else:
        simulation.run(plan)
    first, plans = simulation.world.plans[0], simulation.world.plans
    known = np.isfinite(listener.known_s)
    listener.sums |= listener.opt_d_sums(scenario) | {
        "seen": float(np.isfinite(listener.seen_s).sum()),
        "known": float(known.sum()),
        "wait_s": float((listener.known_s[known] - listener.seen_s[known]).sum()),
        "runs": 1,
        "uavs": len(first.uavs),
        "users": len(first.users),
        "unserved": len({miss.user for miss in first.unserved}),
    }
    if simulation.traffic:
        listener.sums |= _of_shared_cells(simulation.traffic, simulation.world)
    cut_short = any(other.cut_short for other in plans[plan is not None :])
    sums = np.array([listener.sums[name] for name in SUMS], float)
    return RunTally(
        sums, listener.histograms, listener.cells.reshape(3, MAP_CELLS, MAP_CELLS), np.array(cut_short)
    ).to_bytes(), raw
