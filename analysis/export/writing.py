"""From a result folder to an export folder."""

from collections.abc import Callable
from pathlib import Path

from analysis.export.deployment import Deployment
from analysis.export.geojson import geojson_files
from analysis.export.kml import kml_files
from analysis.export.launch_sheet import LAUNCH_SHEET, launch_sheet
from analysis.export.missions import Mission, missions
from analysis.export.qgc import qgc_text
from analysis.export.wpl import wpl_text
from planner.plan import load_plan
from scenarios.coordinates import LocalFrame
from scenarios.errors import InputError, collecting_notes, did_you_mean, note, notes
from scenarios.key_errors import validated
from scenarios.load import load_scenario
from scenarios.places import Origin
from scenarios.schema import Scenario
from sim.records.run import Run, plan_file
from sim.records.storage import EXPORT, finish_commit, result_folder

_GEOGRAPHIC: dict[str, Callable[[Deployment], dict[str, str]]] = {
    "geojson": geojson_files,
    "kml": kml_files,
}
_MISSIONS: dict[str, tuple[str, Callable[[Deployment, Mission], str]]] = {
    "qgc": (".plan", qgc_text),
    "wpl": (".waypoints", wpl_text),
}
NOTES = "read-before-flying.txt"
FORMATS = (*_GEOGRAPHIC, *_MISSIONS, "geotiff", "pdf")


def _origin(folder: Path, scenario: Scenario, origin_deg: tuple[float, float] | None) -> Origin:
    if origin_deg and scenario.origin:
        raise InputError("--origin", f"{folder / 'scenario.toml'} already has an origin", "Leave --origin out.")
    if origin_deg:
        return validated(Origin, {"lat_deg": origin_deg[0], "lon_deg": origin_deg[1]}, "--origin")
    if scenario.origin is None:
        cause = "is in local metres, so nothing says where on the Earth it lies"
        advice = "Give --origin LAT,LON of x = y = 0, or add [origin] to the scenario."
        raise InputError(str(folder / "scenario.toml"), cause, advice)
    return scenario.origin


def _deployment(folder: Path, origin_deg: tuple[float, float] | None, plan_number: int) -> Deployment:
    plan = load_plan(folder / plan_file(plan_number))
    scenario = load_scenario(folder / "scenario.toml")
    frame = LocalFrame(_origin(folder, scenario, origin_deg))
    if scenario.terrain is None:
        note(
            "The ground is unknown: without [terrain], every height is above a flat plane through the base, "
            "and a route may pass through a hill. Add a terrain file before anything is flown."
        )
    tracks = {}
    if (folder / "run.json").exists():
        tracks = {str(name): track for name, track in Run(folder).tracks.groupby("uav", sort=False) if len(track) > 1}
    return Deployment(scenario, plan, tracks, frame)


def _coverage_files(folder: Path, origin_deg: tuple[float, float] | None, plan_number: int) -> dict[str, bytes]:
    from analysis.export.geotiff import geotiff_files

    plan, scenario = load_plan(folder / plan_file(plan_number)), load_scenario(folder / "scenario.toml")
    if plan_number > 1:
        scenario = scenario.model_copy(update={"stations": scenario.stations_up_at(plan.time_s)})
    crs = LocalFrame(_origin(folder, scenario, origin_deg)).crs.to_wkt() if origin_deg or scenario.origin else None
    if crs is None:
        notes.warning("The maps are in the scenario's own metres. Give --origin LAT,LON to tie them to the Earth.")
    return geotiff_files(scenario, plan, crs)


def _mission_files(deployment: Deployment, file_format: str) -> tuple[dict[str, str], list[str]]:
    """All files, and those of the plan's own UAVs."""
    suffix, as_text = _MISSIONS[file_format]
    by_file = {mission.file_stem + suffix: mission for mission in missions(deployment)}
    texts = {file: as_text(deployment, mission) for file, mission in by_file.items()}
    first = [file for file, mission in by_file.items() if not mission.flight.is_relief]
    return texts | {LAUNCH_SHEET: launch_sheet(deployment, by_file)}, first


def _notes_text(scenario: Scenario, warnings: list[str]) -> str:
    for text in scenario.assumptions():
        notes.warning("%s", text)
    lines = (" ".join(text.split()) for text in dict.fromkeys([*warnings, *scenario.assumptions()]))
    return "Read this before flying these missions.\n" + "".join(f"\n- {line}\n" for line in lines)


def export(
    folder: Path,
    file_format: str,
    out: Path | None = None,
    origin_deg: tuple[float, float] | None = None,
    plan_number: int = 1,
) -> list[Path]:
    """Export a plan's or a run's folder, and return the files; of missions, the first to each post."""
    if file_format not in FORMATS:
        raise InputError("--format", f"{file_format!r} is unknown", did_you_mean(file_format, FORMATS))
    finish_commit(folder)
    returned = None
    if file_format == "pdf":
        from analysis.export.pdf import pdf_files

        files = pdf_files(Run(folder))
    elif file_format == "geotiff":
        files = _coverage_files(folder, origin_deg, plan_number)
    else:
        with collecting_notes() as warnings:
            deployment = _deployment(folder, origin_deg, plan_number)
            if file_format in _MISSIONS:
                texts, returned = _mission_files(deployment, file_format)
                texts[NOTES] = _notes_text(deployment.scenario, warnings)
            else:
                texts = _GEOGRAPHIC[file_format](deployment)
        files = {name: text.encode() for name, text in texts.items()}
    out = out or folder / f"export-{file_format}"
    with result_folder(out, file_format + EXPORT, files) as staging:
        for name, content in files.items():
            (staging / name).write_bytes(content)
    if returned is not None:
        reliefs = len(files) - len(returned) - 2
        notes.warning(
            "Start each mission at its time in %s.%s", out / LAUNCH_SHEET, f" Reliefs: {reliefs}." * bool(reliefs)
        )
    return [out / name for name in (files if returned is None else returned)]
