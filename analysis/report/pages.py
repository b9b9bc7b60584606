"""This module writes the HTML pages, with their figures and the replay. Each is one file, and every user's text in
it is escaped.
"""

import base64
import math
from collections.abc import Sequence
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ilacsim.analysis.forks import meanwhile
from ilacsim.analysis.report import charts, maps, terrain, wording
from ilacsim.analysis.report.answer import Answer
from ilacsim.analysis.report.coverage import coverage_maps, shadow_maps
from ilacsim.analysis.report.maps import MOST_LINES, TINTS, cell_tints, footprint_lines_m, view_m
from ilacsim.analysis.report.plan_headline import world_text
from ilacsim.analysis.report.style import Drawing, picture_of
from ilacsim.analysis.report.summary import Validation
from ilacsim.analysis.report.terrain import relief_picture
from ilacsim.analysis.report.wording import Headline, asks_for_positions, measures_heights
from ilacsim.analysis.validation.requirements import VERDICTS
from ilacsim.planner.evaluation.situation import RATE
from ilacsim.planner.plan import Plan
from ilacsim.scenarios.errors import shortened
from ilacsim.scenarios.hooks import Hooks, own_code_note
from ilacsim.scenarios.model.flight.airspace import Airspace
from ilacsim.scenarios.model.radio.sharing import BASE_ID
from ilacsim.scenarios.schema.scenario import Scenario, positions_m
from ilacsim.sim.positioning.fixes import ELLIPSE_95
from ilacsim.sim.radio.association import CAUSE_NAMES
from ilacsim.sim.state import Mobility


def plan_drawings(scenario: Scenario, plan: Plan, hooks: Hooks) -> dict[str, Drawing]:
    """Return the drawings of a plan's page."""
    drawings: dict[str, Drawing] = {
        "map": partial(maps.service_map, scenario, plan),
        "regions": partial(maps.region_maps, scenario, plan, hooks),
        "coverage": partial(coverage_maps, scenario, plan, hooks),
        "served_by_uavs": partial(charts.served_by_uavs_chart, plan),
    }
    if not scenario.ground.is_flat:
        drawings["routes"] = lambda: terrain.route_profiles(scenario, terrain.planned_routes_m(scenario, plan))
    return drawings


def run_drawings(validation: Validation) -> dict[str, Drawing]:
    """Return the drawings of a run's report."""
    run, users = validation.run, validation.summary["users"]
    scenario, plan = run.scenario, run.plan
    drawings: dict[str, Drawing] = {
        "map": partial(maps.service_map, scenario, plan, {user["id"]: user["verdict"] for user in users}),
        "coverage": partial(coverage_maps, scenario, plan),
        "errors": partial(charts.error_cdfs, validation),
        "users": partial(charts.measured_against_predicted, validation),
        "rates": partial(charts.rate_distributions, validation),
        "timeline": partial(charts.timeline, validation),
    }
    if not scenario.ground.is_flat:
        drawings["shadows"] = partial(shadow_maps, scenario, plan)
        drawings["routes"] = lambda: terrain.route_profiles(scenario, terrain.flown_routes_m(run))
        drawings["links"] = partial(terrain.link_profiles, run, users)
    if validation.summary["load"].get("cells"):
        drawings["loads"] = partial(charts.load_chart, validation)
    drawings["served_by_uavs"] = partial(charts.served_by_uavs_chart, plan)
    if scenario.positioning.track:
        drawings["tracks"] = partial(charts.track_errors, validation)
    return drawings


_LISTED_EVENTS = 1500
_HEIGHT_STEP_M, _MOST_PIECES = 40, 25
_ROUTINE = ("launch", "return", "landed", "on_station", "swapped", "charged", "detected", "planning", "relocate")


def _packed(values: Any, kind: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, kind).tobytes()).decode()


def _compressed(length_m: Any) -> Any:
    """Fit lengths into 16 bits, fine near zero and still reaching past any map: asinh(m / 0.01) × 1500."""
    return np.nan_to_num(np.rint(np.clip(np.arcsinh(length_m / 0.01) * 1500, -32000, 32000)), nan=-32768)


def _terrain(validation: Validation) -> dict[str, Any]:
    """The picture reaches beyond the first view, as the canvas has another shape."""
    scenario = validation.run.scenario
    view = view_m(scenario)
    corners_m = view.mean(axis=0) + np.array([[-1], [1]]) * np.ptp(view, axis=0).max() * [0.8, 0.6]
    return {
        "picture": relief_picture(scenario, corners_m),
        "corners": corners_m.tolist(),
        "blocked": _packed(np.packbits(validation.statistics.frames.blocked, bitorder="little"), "u1"),
    }


def _track(scenario: Scenario, track: Any) -> Any:
    """Return rows of time, position, height and battery. Over terrain a leg's height is not linear, so it gets more."""
    rows = track[["time_s", "x_m", "y_m", "z_m", "battery_wh"]].fillna(0).to_numpy(copy=True)
    phases = track["phase"].to_numpy()
    if scenario.has_terrain and len(rows) > 1:
        rows[:, 3] = track["elevation_m"]
        pieces = np.clip(np.hypot(*np.diff(rows[:, 1:3], axis=0).T) // _HEIGHT_STEP_M, 1, _MOST_PIECES).astype(int)
        legs = (
            np.linspace(start, end, count + 1)[1:] for start, end, count in zip(rows, rows[1:], pieces, strict=False)
        )
        rows, phases = np.concatenate([rows[:1], *legs]), np.repeat(phases, [1, *pieces])
        rows[:, 1:4] = scenario.ground.lowered_m(rows[:, 1:4].T).T
    return {"phases": phases.tolist(), "track": rows.round(2).tolist()}


def _backhaul(validation: Validation) -> list[list[float | None]]:
    """Return rows of a cell, its uplink, and from when to when. The base is −1, and no path is None."""
    spells = validation.run.backhaul
    number = {BASE_ID: -1} | {name: index for index, name in enumerate(validation.statistics.anchor_ids)}
    rows = [] if spells is None else spells[["node", "uplink", "start_s", "end_s"]].itertuples(index=False)
    return [[number[node], number.get(uplink), start_s, end_s] for node, uplink, start_s, end_s in rows]


def _loads(validation: Validation, frame_s: float) -> dict[str, Any] | None:
    """Return, by frame, each cell's load in per cent or −1, the bytes that wait, and the median delay."""
    loads, anchor_ids = validation.statistics.loads, validation.statistics.anchor_ids
    if loads is None:
        return None
    frames = math.ceil(validation.run.scenario.duration_s / frame_s)
    percent = np.full((frames, len(anchor_ids)), -1)
    frame = ((loads.cells["time_s"] + 1e-6) // frame_s).clip(0, frames - 1)
    means = loads.cells["load"].groupby([frame, loads.anchor]).mean()
    percent[tuple(means.index.get_level_values(level).to_numpy(int) for level in (0, 1))] = np.rint(100 * means)
    delivered_s = loads.messages["delivered_s"]
    delays_s = (delivered_s - loads.messages["created_s"]).groupby(delivered_s // frame_s).median()
    return {
        "percent": _packed(percent, "i1"),
        "waiting": loads.backlog_bytes(frame_s * np.arange(1, frames + 1)).tolist(),
        "delays": [float(f"{delay_s:.2g}") for delay_s in delays_s.reindex(np.arange(frames), fill_value=0)],
    }


def _tints(validation: Validation) -> list[str]:
    """Return each cell's tint as on the map, or none where the users are few enough for a line each."""
    scenario = validation.run.scenario
    if len(scenario.users) <= MOST_LINES:
        return []
    planned = cell_tints(scenario, validation.run.plan)
    spare = cycle(sorted(TINTS, key=list(planned.values()).count))
    return [planned.get(name) or next(spare) for name in validation.statistics.anchor_ids]


def replay_data(validation: Validation) -> dict[str, Any]:
    """Return some of the occasions, with the exact tracks and events."""
    run, statistics = validation.run, validation.statistics
    scenario, frames = run.scenario, statistics.frames
    east_m, north_m = frames.error_m.astype(float)
    xx, xy, yy = frames.covariance_m2.astype(float)
    spread_m2 = np.hypot((xx - yy) / 2, xy)
    major_m, minor_m = (np.sqrt(ELLIPSE_95 * np.maximum((xx + yy) / 2 + side * spread_m2, 0)) for side in (1, -1))
    angle = np.nan_to_num(np.arctan2(2 * xy, xx - yy) / 2 * 1e4)
    events = run.events
    listed = events if len(events) <= _LISTED_EVENTS else events[~events["event"].isin(_ROUTINE)]
    station_events = events[events["event"].isin(["station_down", "station_up"])]
    lost_s = dict(events[events["event"] == "uav_down"][["entity", "time_s"]].to_numpy())
    tracks = dict(list(run.tracks.groupby("uav")))
    return {
        "start": scenario.start and f"{scenario.start:%Y-%m-%dT%H:%M:%SZ}",
        "duration": scenario.duration_s,
        "firstFrame": scenario.first_occasion_s,
        "frameStep": frames.step * scenario.positioning.period_s,
        "view": view_m(scenario).tolist(),
        "terrain": None if scenario.ground.is_flat else _terrain(validation),
        "base": Airspace(scenario).base_m,
        "outlines": [line_m.round(1).tolist() for line_m in footprint_lines_m(scenario)],
        "areas": [area.polygon_m for area in scenario.service_areas],
        "zones": [zone.polygon_m for zone in scenario.no_fly],
        "battery": statistics.situation.scenario.fleet.battery_wh,
        "stations": [
            {
                "id": station.id,
                "x": station.x_m,
                "y": station.y_m,
                "flips": station_events[station_events["entity"] == station.id]["time_s"].tolist(),
            }
            for station in scenario.stations
        ],
        "uavs": [
            {"id": name, "lost": lost_s.get(name), **_track(scenario, tracks[name])}
            for name in statistics.anchor_ids[len(scenario.stations) :]
        ],
        "users": statistics.situation.user_ids,
        "asksForRate": np.isfinite(statistics.situation.needs[RATE]).astype(int).tolist(),
        "asksForFix": statistics.situation.needs_accuracy.astype(int).tolist(),
        "tints": _tints(validation),
        "userPlaces": positions_m(scenario.users)[:2].T.round(2).tolist(),
        "paths": {str(user): path.T.round(2).tolist() for user, path in Mobility(scenario).paths.items()},
        "backhaul": _backhaul(validation),
        "loads": _loads(validation, frames.step * scenario.positioning.period_s),
        "causeNames": CAUSE_NAMES,
        "causes": _packed(np.moveaxis(statistics.cause[:, :: frames.step], 0, 2), "i1"),
        "servers": _packed(frames.server, "<i2"),
        "fixes": _packed(np.stack([*map(_compressed, (east_m, north_m, major_m, minor_m)), angle], axis=2), "<i2"),
        "tracks": _packed(np.moveaxis(_compressed(frames.track_m), 0, 2), "<i2") if scenario.positioning.track else "",
        "events": listed.head(_LISTED_EVENTS).to_numpy().tolist(),
    }


_LISTED_ROWS = 2000


def _number(value: float | None, unit: str = "") -> str:
    """Word a number with three significant digits, in the unit that reads best."""
    if value is None or value != value:
        return "–"
    if unit == "share":
        return f"{100 * value:.2g} %" if 1e-6 < value < 0.00995 else f"{100 * max(value, 0):.1f} %"
    if unit == "ratio":
        return f"{value:.3f}" if abs(value) < 100 else f"{value:.3g}"
    if unit == "bit/s":
        return wording.rate_text(value)
    digits = "∞" if value == float("inf") else f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.3g}"
    return f"{digits} {unit}".strip().replace("-", "−")


def _span(interval: Any, unit: str = "") -> str:
    if not interval or interval[0] is None:
        return "–"
    low, high = (_number(float("inf") if value is None else value, unit) for value in interval)
    return f"{low.split(' ')[0]} to {high}"


_LOADER = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
_ENVIRONMENT = jinja2.Environment(
    loader=_LOADER, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
)
_ENVIRONMENT.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
_ENVIRONMENT.filters |= {
    "number": _number,
    "span": _span,
    "world": world_text,
    "shortened": shortened,
    "own_code_note": own_code_note,
    "counted": wording.counted,
    "binding": wording.binding_text,
    "unserved": wording.unserved_text,
}
_ENVIRONMENT.globals |= {
    "verdict_words": wording.VERDICT_WORDS,
    "listed_rows": _LISTED_ROWS,
    "most_routes": terrain.MOST_ROUTES,
}


def page_text(template: str, **values: Any) -> str:
    """Fill a template of this package."""
    return _ENVIRONMENT.get_template(template).render(**values)


def render(template: str, path: Path, **values: Any) -> None:
    """Write a filled template."""
    path.write_text(page_text(template, **values), encoding="utf-8")


def write_plan_page(
    scenario: Scenario, plan: Plan, folder: Path, hooks: Hooks, answer: Answer, headlines: Sequence[Headline]
) -> None:
    """Write plan.html, and plan.png with the regions."""
    drawings = plan_drawings(scenario, plan, hooks)
    copies = {"regions": [folder / "plan.png"]}
    pictures = {name: picture_of(draw, *copies.get(name, ())) for name, draw in drawings.items()}
    render(
        "plan.html",
        folder / "plan.html",
        scenario=scenario,
        plan=plan,
        answer=answer,
        headlines=headlines,
        figures=pictures,
        areas=[area.model_dump() for area in plan.service_areas],
    )


def write_run_page(validation: Validation, path: Path, may_fork: bool) -> None:
    """Write a run's report.html."""
    run, summary = validation.run, validation.summary
    tasks = {name: partial(picture_of, draw) for name, draw in run_drawings(validation).items()}
    with meanwhile(tasks, may_fork) as pictures:
        _ENVIRONMENT.get_template("run.html")  # It is compiled while the figures are drawn.
        replay = replay_data(validation)
    users = [user for user in summary["users"] if "service_area" not in user]
    render(
        "run.html",
        path,
        scenario=run.scenario,
        plan=run.plan,
        summary=summary,
        own_code=own_code_note(run.hooks),
        answer=validation.answer,
        headlines=validation.lines,
        is_for_research=wording.is_for_research(run.scenario),
        figures=pictures,
        measures_heights=measures_heights(run.scenario),
        asks_for_positions=asks_for_positions(run.scenario),
        asks_for_a_rate={user.id for user in run.scenario.users if user.has_sessions},
        areas=summary["service_areas"],
        lacks_extra_loss="extra_loss_db" in run.hooks,
        checks={check.name: check for check in validation.checks},
        users=sorted(users, key=lambda user: -VERDICTS.index(user["verdict"])),
        replay=replay,
    )
