"""From a result folder to an export folder."""

from collections.abc import Callable
from pathlib import Path

from analysis.export.deployment import Deployment
from analysis.export.geojson import geojson_files
from analysis.export.kml import kml_files
from analysis.export.qgc import qgc_files
from analysis.export.wpl import wpl_files
from planner.plan import load_plan
from scenarios.coordinates import LocalFrame
from scenarios.errors import InputError, did_you_mean, notes
from scenarios.key_errors import validated
from scenarios.load import load_scenario
from scenarios.places import Origin
from scenarios.schema import Scenario
from sim.records.run import Run, plan_file
from sim.records.storage import EXPORT, finish_commit, result_folder

_GEOGRAPHIC: dict[str, Callable[[Deployment], dict[str, str]]] = {
    "geojson": geojson_files,
    "kml": kml_files,
    "qgc": qgc_files,
    "wpl": wpl_files,
}
FORMATS = (*_GEOGRAPHIC, "pdf")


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
        notes.warning(
            "The ground is unknown: without [terrain], every height is above a flat plane through the base, "
            "and a route may pass through a hill. Add a terrain file before anything is flown."
        )
    tracks = {}
    if (folder / "run.json").exists():
        tracks = {str(name): track for name, track in Run(folder).tracks.groupby("uav", sort=False) if len(track) > 1}
    return Deployment(scenario, plan, tracks, frame)


def export(
    folder: Path,
    file_format: str,
    out: Path | None = None,
    origin_deg: tuple[float, float] | None = None,
    plan_number: int = 1,
) -> list[Path]:
    """Export a plan's or a run's folder, and return the files written."""
    if file_format not in FORMATS:
        raise InputError("--format", f"{file_format!r} is unknown", did_you_mean(file_format, FORMATS))
    finish_commit(folder)
    if file_format == "pdf":
        from analysis.export.pdf import pdf_files

        files = pdf_files(Run(folder))
    else:
        texts = _GEOGRAPHIC[file_format](_deployment(folder, origin_deg, plan_number))
        files = {name: text.encode() for name, text in texts.items()}
    out = out or folder / f"export-{file_format}"
    with result_folder(out, file_format + EXPORT, files) as staging:
        for name, content in files.items():
            (staging / name).write_bytes(content)
    return [out / name for name in files]
