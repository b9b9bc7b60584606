"""The recorder streams a run's tables to its folder."""

import math
from contextlib import ExitStack
from datetime import timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ilacsim.scenarios.arrays import Floats, map_in_order
from ilacsim.scenarios.coordinates import LocalFrame
from ilacsim.scenarios.loading.consistency import anchor_label
from ilacsim.scenarios.model.radio.propagation import SPEED_OF_LIGHT_MPS
from ilacsim.scenarios.model.radio.rates import uplink_snr_per_gain
from ilacsim.scenarios.model.radio.sharing import traffic_of
from ilacsim.scenarios.model.terrain.ground import Ground, Obstruction
from ilacsim.scenarios.schema.other_worlds import as_it_is
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.fleet.backhaul import LinkSpell
from ilacsim.sim.operations.occasions import Traffic
from ilacsim.sim.operations.world import World
from ilacsim.sim.positioning.fixes import REASONS, STATUSES
from ilacsim.sim.positioning.tracking.tracker import Tracks
from ilacsim.sim.radio.association import CAUSE_NAMES
from ilacsim.sim.radio.network import Batch
from ilacsim.sim.records.tables import Columns, Labels, TableWriter, Vocabulary, write_table
from ilacsim.sim.simulation import Simulation

SESSIONS, MESSAGES, CELLS = "sessions.csv", "messages.csv", "cells.csv"
KIND_NAMES = ("data", "position")


def traffic_tables(traffic: Traffic, world: World) -> dict[str, Columns]:
    """Return the tables of a finished run, by file name.

    run/sessions.csv
    ----------------
    With [shared cells](network.md#shared-cells), this table has a row for each session.

    user, cell
        Whose session it was, and in which cell.
    requested_s, granted_s, ended_s
        When it was requested; that time plus all of its waits for a connection; and when it ended.
    """
    users, cells = Vocabulary(world.situation.user_ids), Vocabulary(["", *world.anchor_ids])
    sessions = traffic.cells.close(world.scenario.duration_s)
    session_columns = {
        "user": users[sessions["user"]],
        "cell": cells[sessions["cell"] + 1],
        "requested_s": sessions["start_s"].round(4),
        "granted_s": (sessions["start_s"] + sessions["waited_s"]).round(4),
        "ended_s": sessions["ended_s"].round(4),
    }
    messages, loads = traffic.message_log.columns(), traffic.cell_log.columns()
    message_columns = messages | {
        "user": users[messages["user"]],
        "cell": cells[messages["cell"] + 1],
        "kind": Vocabulary(KIND_NAMES)[messages["kind"]],
        **{name: messages[name].round(7) for name in ("created_s", "delivered_s")},
    }
    return {SESSIONS: session_columns, MESSAGES: message_columns, CELLS: loads | {"cell": cells[loads["cell"] + 1]}}


FIXES, RATES, DETAILS, TOAS = "fixes.csv", "rates.csv", "fix_details.parquet", "toas.parquet"
MEASUREMENTS = "measurements.parquet"
EVENTS, TRACKS, BACKHAUL = "events.csv", "tracks.csv", "backhaul.csv"
FACTOR_ENTRIES = {f"factor_{'xyz'[row]}{'xyz'[column]}": (row, column) for row in range(3) for column in range(row + 1)}
_COVARIANCE_ENTRIES = {f"covariance_{'xyz'[i]}{'xyz'[j]}_m2": (i, j) for i, j in ((0, 0), (0, 1), (1, 1), (2, 2))}
_SHARED_SHARES = "shared_horizontal", "shared_vertical", "shared_ellipsoid"

_STATUSES, _REASONS, _CAUSES = Vocabulary(STATUSES), Vocabulary(REASONS), Vocabulary(CAUSE_NAMES)


def _single(values: Floats) -> Floats:
    """Convert to single precision, which is plenty for a bound and quicker to write. Infinity stands for "none"."""
    with np.errstate(over="ignore"):
        return np.asarray(values, np.float32)


def _finite(values: Floats) -> Floats:
    single = _single(values)
    return np.where(np.isfinite(single), single, np.float32("nan"))


def _decibels(ratio: Floats) -> Floats:
    """Convert ratios to decibels, which level off at −300 dB."""
    return np.float32(10 / math.log(10)) * np.log(_single(ratio) + np.float32(1e-30))


def with_degrees(frame: LocalFrame | None, x_m: Floats, y_m: Floats, prefix: str = "") -> Columns:
    """Return latitude and longitude columns, where the scenario lies on the Earth."""
    if frame is None:
        return {}
    lat_deg, lon_deg = frame.to_degrees(np.ravel(x_m), np.ravel(y_m)).round(9)
    return {f"{prefix}lat_deg": lat_deg, f"{prefix}lon_deg": lon_deg}


def _by_axis(name: str, values: Floats) -> Columns:
    """Return a column for x, for y and for any z. The name has braces in the axis's place."""
    return {name.format(axis): column for axis, column in zip("xyz", values, strict=False)}


def height_columns(ground: Ground, position_m: Floats, prefix: str = "") -> Columns:
    """Return the height above the ground, and on terrain the elevation beside it."""
    _, _, height_m = ground.lowered_m(position_m)
    return {f"{prefix}z_m": height_m} | ({} if ground.is_flat else {f"{prefix}elevation_m": position_m[2].round(6)})


def _anchors_used(batch: Batch) -> Labels:
    """Return the ids of each fix's anchors; a list that is the first occasion's is not spelled out again."""
    heard = np.where(batch.toas.heard, batch.scene.association.anchors, -1).swapaxes(1, 2)
    new = np.ones(batch.shape, bool)
    new[1:] = (heard[1:] != heard[:1]).any(axis=2)
    codes = np.tile(np.arange(batch.shape[1]), (batch.shape[0], 1))
    codes[new] = np.arange(new.sum())
    lists = heard[new]
    names = np.array([anchor_label(name) for name in batch.anchor_ids], object)[lists[lists >= 0]].tolist()
    ends = np.cumsum((lists >= 0).sum(axis=1)).tolist()
    return Vocabulary([" ".join(names[start:end]) for start, end in pairwise([0, *ends])])[codes]


class Rows:
    """This builds the columns of each table from a batch."""

    def __init__(self, scenario: Scenario) -> None:
        self._users = Vocabulary([user.id for user in scenario.users])
        self._frame = LocalFrame(scenario.origin) if scenario.origin else None
        self._ground = scenario.ground
        positioning, radio = scenario.positioning, scenario.radio
        self._is_predicted = scenario.is_predicted
        worlds = [(world.radio, traffic_of(world, world.users)) for world in (as_it_is(scenario), scenario)]
        self._snr_per_gain = np.array([uplink_snr_per_gain(*world) for world in worlds])
        self._beyond_the_bound = positioning.quantise_rstd or bool(positioning.assumed_height_error_m)
        self._late_paths = radio.has_late_paths

    def _keys(self, batch: Batch) -> dict[str, Any]:
        users = np.broadcast_to(batch.scene.association.users, batch.shape)
        return {"time_s": batch.given.time_s, "user": self._users[users]}

    def fixes(self, batch: Batch) -> Columns:
        """Return a batch's rows of fixes.csv.

        run/fixes.csv
        -------------
        This table has a row for each user who is present and each occasion. In the field profile, it and the Parquet
        tables have no rows if nobody asks for a position.

        time_s, user
            The start of the occasion, and the user's id.
        true_x_m, true_y_m, true_z_m, true_elevation_m, true_lat_deg, true_lon_deg
            Where the user really is.
        x_m, y_m, z_m, elevation_m, lat_deg, lon_deg
            The estimated position.
        status
            `ok`; `ambiguous`, in which case the position is the likelier root; or `no_fix`.
        anchors
            The anchors that were heard, separated by spaces. A space within an id is written as `_`.
        settled
            Whether the user's planned anchors are all on station, and the user's cell has a backhaul path.
        crlb_horizontal_m, crlb_vertical_m, opt_d
            The bound at the true geometry and this occasion's SNRs, with the anchors' errors.
        cause
            The [cause](network.md#causes-of-an-outage), if this is not a good fix.
        track_x_m, track_y_m, track_z_m, track_elevation_m, track_lat_deg, track_lon_deg
            With `positioning.track`, the position of [the user's track](locate.md#tracks).
        track_error_m, track_error_95_m
            The track's own estimate of its horizontal RMSE, and the radius that should hold the truth 95 times in 100.
        """
        fixes = batch.fixes
        bound = batch.predictions.bound
        true_m = batch.scene.user_m.round(6)
        position_m = fixes.position_m.T.round(6)
        return {
            **self._keys(batch),
            **_by_axis("true_{}_m", true_m[:2]),
            **height_columns(self._ground, true_m if self._ground.is_flat else batch.scene.user_m, "true_"),
            **_by_axis("{}_m", position_m[:2]),
            **height_columns(self._ground, position_m),
            "status": _STATUSES[fixes.status],
            "anchors": _anchors_used(batch),
            "settled": batch.settled[1],
            "crlb_horizontal_m": _finite(bound.horizontal_rmse_m),
            "crlb_vertical_m": _finite(bound.vertical_rmse_m),
            "opt_d": _finite(bound.opt_d),
            "cause": _CAUSES[batch.fix_causes()],
            **with_degrees(self._frame, true_m[0], true_m[1], "true_"),
            **with_degrees(self._frame, position_m[0], position_m[1]),
            **(self._tracks(batch.tracks) if batch.tracks is not None else {}),
        }

    def _tracks(self, tracks: Tracks) -> Columns:
        position_m = tracks["position_m"].T.round(4)
        return {
            **_by_axis("track_{}_m", position_m[:2]),
            **height_columns(self._ground, position_m, "track_"),
            "track_error_m": _finite(tracks["error_m"]),
            "track_error_95_m": _finite(tracks["error_95_m"]),
            **with_degrees(self._frame, position_m[0], position_m[1], "track_"),
        }

    def applicability(self, batch: Batch) -> dict[str, Any]:
        """Return the columns that say whether the CRLB can be expected to hold."""
        predictions, unused = batch.predictions, ~batch.toas.heard
        ideal = batch.toas.ideal & (not self._late_paths)
        is_strong = predictions.above_threshold | unused | predictions.budget.terrain.blocked
        return {
            "ideal": (ideal | unused).all(axis=1).ravel() & (not self._beyond_the_bound),
            "above_threshold": is_strong.all(axis=1).ravel(),
            "curvature": _single(predictions.bound.curvature.of_rmse),
            "ellipsoid_curvature": _single(predictions.bound.curvature.of_ellipsoid),
            "root_evidence": _single(predictions.root_evidence),
            **({} if self._ground.is_flat else {"map_share": _single(predictions.map_share)}),
        }

    def details(self, batch: Batch) -> Columns:
        """Return a batch's rows of fix_details.parquet.

        run/fix_details.parquet
        -----------------------
        This table has the same rows as fixes.csv, in the same order.

        time_s, user
            The start of the occasion, and the user's id.
        reason
            The estimator's words for why the fix is not `ok`.
        prior_x_m, prior_y_m
            The coarse position that the estimator was given.
        covariance_xx_m2, covariance_xy_m2, covariance_yy_m2, covariance_zz_m2
            The covariance that the estimator states for its fix.
        paper_horizontal_m, paper_vertical_m
            The paper's bound, which has fading at the outage level and exact anchors.
        predicted_horizontal_m, predicted_vertical_m, promised_horizontal_m, promised_vertical_m
            The RMSEs that the plan [predicts and promises](planner.md#predictions-and-promises), where it does.
        factor_xx, factor_yx, factor_yy, factor_zx, factor_zy, factor_zz
            The Cholesky factor of the Fisher information.
        bias_x_m, bias_y_m, bias_z_m
            The mean of the error's second-order term, which the CRLB leaves out.
        curvature, ellipsoid_curvature
            The size of that term, relative to the bound and to the error ellipsoid. These and the columns below decide
            whether the bound applies.
        root_evidence
            The χ² by which the measurements and the prior favour the true position over a second root.
        map_share
            On terrain, the share of the bound's variance that comes from blocked links.
        ideal, above_threshold
            Whether every link of the fix is so, as in toas.parquet. Late paths, quantised RSTDs and an assumed height
            also clear `ideal`.
        shared_horizontal, shared_vertical, shared_ellipsoid
            The share of the error that comes from the anchors' errors, which users and occasions have in common.
        """
        predictions, covariance_m2 = batch.predictions, batch.fixes.covariance_m2
        numbers = {
            **{name: covariance_m2[:, row, column] for name, (row, column) in _COVARIANCE_ENTRIES.items()},
            "paper_horizontal_m": predictions.paper_rmse_m[0],
            "paper_vertical_m": predictions.paper_rmse_m[1],
            **{name: predictions.bound.factor[entry] for name, entry in FACTOR_ENTRIES.items()},
            **_by_axis("bias_{}_m", predictions.bound.curvature.bias_m),
            **dict(zip(_SHARED_SHARES, predictions.shared_share, strict=True)),
        }
        if self._is_predicted:
            for kind, (horizontal_m, vertical_m) in zip(("predicted", "promised"), batch.promise_m, strict=True):
                numbers |= {f"{kind}_horizontal_m": horizontal_m, f"{kind}_vertical_m": vertical_m}
        return {
            **self._keys(batch),
            "reason": _REASONS[batch.fixes.reason],
            **self.applicability(batch),
            **{name: _single(values) for name, values in numbers.items()},
            **_by_axis("prior_{}_m", batch.given.prior_m.T),
        }

    def rates(self, batch: Batch) -> Columns:
        """Return a batch's rows of rates.csv.

        run/rates.csv
        -------------
        This table has a row for each user who is present and each occasion.

        time_s, user
            The start of the occasion, and the user's id.
        server, rate_bps
            The user's cell, and the uplink rate on the faded channel, which is 0 without a cell. In a shared cell it is
            what a session gets, and at most what that asks for.
        link_rate_bps
            With shared cells, the rate of the link on its own.
        downlink_bps
            With shared cells, what a session gets in the downlink. A user without sessions has the link's own rate.
        predicted_rate_bps
            The rate at the outage tolerance on a ground link, and at the mean gain on an air link.
        settled
            Whether the planned server is on station, and the cell has a backhaul path and stands in for no other.
        los_probability
            The chance that an air link has a line of sight. It is 0 or 1 where the line of sight lasts.
        cause
            The [cause](network.md#causes-of-an-outage), if the rate falls short.
        station, station_rate_bps, predicted_station_rate_bps
            The best ground link and its rates, whether or not it is used.
        snr_db, predicted_snr_db, station_snr_db, predicted_station_snr_db
            The SNRs behind those rates: on the whole NB-IoT carrier, or with all of a phone's power in one resource
            block.
        blocked
            On terrain, whether the ground cuts the link to the server.
        """
        cells = Vocabulary(["", *batch.anchor_ids])
        uplinks = batch.uplinks
        stations, carried = batch.station_links, batch.carried
        shared = {"link_rate_bps": batch.links.rate_bps, "downlink_bps": carried.downlink_bps} if carried else {}
        return {
            **self._keys(batch),
            "server": cells[uplinks.cell + 1],
            "rate_bps": uplinks.rate_bps.round().astype(np.int64),
            "predicted_rate_bps": uplinks.predicted_bps.round().astype(np.int64),
            "settled": batch.settled[0],
            "los_probability": _single(uplinks.los_probability),
            "cause": _CAUSES[batch.rate_causes()],
            "station": cells[stations.cell + 1],
            "station_rate_bps": stations.rate_bps.round().astype(np.int64),
            "predicted_station_rate_bps": stations.predicted_bps.round().astype(np.int64),
            **({} if self._ground.is_flat else {"blocked": uplinks.blocked}),
            **self._uplink_snrs(batch),
            **{name: rate_bps.round().astype(np.int64) for name, rate_bps in shared.items()},
        }

    def _uplink_snrs(self, batch: Batch) -> Columns:
        actual, believed = self._snr_per_gain[:, batch.scene.association.users]
        snrs: dict[str, Floats] = {}
        for name, links in (("snr_db", batch.uplinks), ("station_snr_db", batch.station_links)):
            snrs |= {name: links.gain * actual, f"predicted_{name}": links.predicted_gain * believed}
        return {name: _finite(_decibels(np.where(snr > 0, snr, np.nan))).round(3) for name, snr in snrs.items()}

    def toas(self, batch: Batch) -> Columns:
        """Return a batch's rows of toas.parquet.

        run/toas.parquet
        ----------------
        This table has a row for each user, each occasion and each anchor that the user tried to measure.

        time_s, user, anchor
            The start of the occasion, and the two ends of the link.
        heard
            Whether the receiver detected the signal.
        error_m, predicted_sigma_m
            The error of the range against the direct path, and the standard deviation that theory gives it.
        snr_db, estimated_snr_db, budget_snr_db
            The SNR per resource element: the true one, the receiver's estimate, and the planner's mean.
        los_probability
            The planner's chance of a line of sight.
        above_threshold
            Whether the SNR is high enough for the receiver to reach its bound.
        undisturbed
            Where accuracies are predicted, whether the link is free of collisions, leakage and a frequency offset.
        ideal
            Whether the link is free of multipath too, so that ψ/SNR and the NLoS term are all of its error.
        blocked, terrain_loss_db, terrain_delay_m
            On terrain, whether the ground cuts the link, and the loss and the extra path that this adds.
        mean_snr_db, in_sight, late_m
            Where accuracies are predicted, the link's true mean SNR, whether it has a line of sight, and how late its
            first path is.
        multipath_bias_m, multipath_sigma_m
            The mean and the deviation that the link trials give the error at this fade. On LTE and NR they are the
            middle and half the width of the trials' central 68 %.
        """
        toas, association = batch.toas, batch.scene.association
        every = toas.heard.shape
        return {
            "time_s": np.repeat(batch.scene.times_s, association.anchors.size),
            "user": self._users[np.broadcast_to(association.users, every)],
            "anchor": Vocabulary(batch.anchor_ids)[np.broadcast_to(association.anchors, every)],
            "heard": toas.heard,
            "error_m": _single(np.where(toas.heard, SPEED_OF_LIGHT_MPS * toas.error_s, np.nan)),
            "predicted_sigma_m": _single(np.sqrt(batch.predictions.toa_variance_m2)),
            "snr_db": _decibels(toas.snr),
            "estimated_snr_db": _decibels(toas.estimated_snr),
            "budget_snr_db": _decibels(batch.predictions.budget.snr),
            "los_probability": _single(batch.predictions.budget.los_probability),
            "ideal": toas.ideal,
            "above_threshold": batch.predictions.above_threshold,
            **self._terrain_columns(batch.predictions.budget.terrain),
            **self._state_columns(batch),
        }

    def _state_columns(self, batch: Batch) -> Columns:
        """Return the columns of each link's state, which exist where accuracies are predicted."""
        toas, predictions = batch.toas, batch.predictions
        if predictions.multipath is None:
            return {}
        mean_m, variance_m2 = predictions.multipath
        columns = {
            "mean_snr_db": _decibels(toas.states.mean_snr),
            "in_sight": toas.states.in_sight,
            "undisturbed": toas.undisturbed,
            "multipath_bias_m": _single(mean_m),
            "multipath_sigma_m": _single(np.sqrt(variance_m2)),
        }
        if self._late_paths:
            columns["late_m"] = _single(SPEED_OF_LIGHT_MPS * toas.states.late_s)
        return columns

    def _terrain_columns(self, terrain: Obstruction) -> Columns:
        if self._ground.is_flat:
            return {}
        loss_db = 10 * np.log10(_single(terrain.loss))
        return {"blocked": terrain.blocked, "terrain_loss_db": loss_db, "terrain_delay_m": _single(terrain.excess_m)}

    def measurements(self, batch: Batch) -> Columns:
        """Return a batch's rows of measurements.parquet.

        run/measurements.parquet
        ------------------------
        This table is what the estimator got, to its last digit. It has a row for each link that was heard, in the order
        of the fixes.

        time_s, user, anchor
            The start of the occasion, and the two ends of the link.
        range_m, sigma_m
            The time of arrival as a range, and the standard deviation that the estimator was given for it.
        anchor_x_m, anchor_y_m, anchor_z_m
            The position that the anchor reported. On terrain, `anchor_z_m` is an elevation.
        """
        given, association = batch.given, batch.scene.association
        fix, slot = np.nonzero(np.isfinite(given.range_m))
        user = fix % len(association.users)
        return {
            "time_s": given.time_s[fix],
            "user": self._users[association.users[user]],
            "anchor": Vocabulary(batch.anchor_ids)[association.anchors[slot, user]],
            "range_m": given.range_m[fix, slot],
            "sigma_m": np.sqrt(given.variance_m2[fix, slot]),
            **_by_axis("anchor_{}_m", given.anchor_m[fix, slot].T),
        }


class Recorder:
    """This listener streams each batch to the run's large tables."""

    def __init__(self, scenario: Scenario, folder: Path) -> None:
        rows = Rows(scenario)
        self._columns = {
            FIXES: rows.fixes,
            RATES: rows.rates,
            DETAILS: rows.details,
            TOAS: rows.toas,
            MEASUREMENTS: rows.measurements,
        }
        self._writers = {name: TableWriter(folder / name) for name in self._columns}

    def __call__(self, batch: Batch) -> None:
        """Append a batch to all tables at once. Without fixes, those of positions get only their header."""

        def write(name: str) -> None:
            runs = len(batch.scene.association.anchors) if name == TOAS else 1
            self._writers[name].write(self._columns[name](batch), batch.scene.times_s, runs)

        list(map_in_order(write, list(self._columns)))
        if not batch.takes_fixes:
            self._columns = {RATES: self._columns[RATES]}
            for name in self._writers.keys() - self._columns:
                self._writers[name].drop_rows()

    def close(self) -> dict[str, int]:
        """Finish the files, and return their rows."""
        with ExitStack() as closing:  # Every file is closed, whichever fails.
            for writer in self._writers.values():
                closing.callback(writer.close)
            list(map_in_order(TableWriter.merge, list(self._writers.values())))
        return {name: writer.rows for name, writer in self._writers.items()}


def write_logs(simulation: Simulation, folder: Path) -> dict[str, int]:
    """Write the small tables of a finished run, and return their rows.

    run/events.csv
    --------------
    This table has a row for each thing that happened.

    time_s, clock
        When it happened: in seconds, and as a date and time if the scenario has a `start`.
    entity
        The mast, UAV or user to whom it happened, or `controller` or `fleet`.
    event
        One of the scenario's events, or a step of the controller or of a sortie. The fleet has a
        [gap](flight.md#the-size-of-the-fleet) when a UAV turns home unrelieved (`battery_low`), a relief overlaps by
        less than the margin (`relief_late`), no UAV is ready (`no_spare`), no battery reaches a post (`out_of_range`),
        or twice no way is clear (`no_route`). A relief that was lost on its way (`relief_lost`) is no gap.
    detail
        Words for a reader, which may change. For `planning`, they list what set it off, such as `fleet_short`.

    run/tracks.csv
    --------------
    This table holds each UAV's path, without its jitter. Between two rows the UAV flies straight and at a steady speed.

    time_s, uav
        The time, and the UAV's id.
    x_m, y_m, z_m, elevation_m, lat_deg, lon_deg
        Its position. On terrain the legs are straight in `elevation_m`.
    phase
        What it did since its previous row: `ground`, `outbound`, `holding`, `hover`, `inbound` or `charging`, which
        includes a swap.
    battery_wh, used_wh, charged_wh
        The energy that is left in its battery, and all that it has used and been given so far.

    run/backhaul.csv
    ----------------
    With a [backhaul](network.md#backhaul) range, this table has a row for each spell in which a cell keeps one uplink.

    node, uplink
        A cell that is no gateway, and the next node on its path. An empty `uplink` means that it has no path.
    start_s, end_s
        When the spell began and ended.
    """
    world, scenario = simulation.world, simulation.scenario
    events = dict(zip(("time_s", "entity", "event", "detail"), zip(*world.events, strict=True), strict=True))
    if start := scenario.start:
        events["clock"] = tuple(str(start + timedelta(seconds=int(time_s))) for time_s in events["time_s"])
    tables: dict[str, Columns] = {EVENTS: events}
    points = [(uav.name, point) for uav in world.fleet.uavs for point in uav.track.waypoints]
    time_s, x_m, y_m, z_m, used_wh, charged_wh = np.array([point[:6] for _, point in points]).reshape(-1, 6).T
    tables[TRACKS] = {
        "time_s": time_s,
        "uav": [name for name, _ in points],
        "x_m": x_m,
        "y_m": y_m,
        **height_columns(scenario.ground, np.array([x_m, y_m, z_m])),
        "phase": [point.phase for _, point in points],
        "battery_wh": (world.truth.scenario.fleet.battery_wh or np.nan) - used_wh + charged_wh,
        "used_wh": used_wh,
        "charged_wh": charged_wh,
        **with_degrees(LocalFrame(scenario.origin) if scenario.origin else None, x_m, y_m),
    }
    if simulation.traffic:
        tables |= traffic_tables(simulation.traffic, world)
    if world.backhaul:
        spells = world.backhaul.spells(scenario.duration_s)
        columns = {name: [getattr(spell, name) for spell in spells] for name in LinkSpell._fields}
        tables[BACKHAUL] = columns | {name: np.round(columns[name], 3) for name in ("start_s", "end_s")}
    return {name: write_table(folder / name, columns) for name, columns in tables.items()}
