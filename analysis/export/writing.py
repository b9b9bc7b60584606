"""An export folder is written here from a result folder."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path

from ilacsim.analysis.export.crew import CREW_PAGE, SUFFIXES, mission_folder
from ilacsim.analysis.export.flights import FLAT_GROUND, hazards_named
from ilacsim.analysis.export.maps import Deployment, geojson_text, kml_text
from ilacsim.planner.plan import load_plan
from ilacsim.scenarios.coordinates import LocalFrame
from ilacsim.scenarios.errors import InputError, did_you_mean, notes, quietly
from ilacsim.scenarios.loading.load import load_stored_scenario
from ilacsim.scenarios.schema.keys import validated
from ilacsim.scenarios.schema.places import Origin
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.sim.fleet.posts import WORDS
from ilacsim.sim.records.run import Run, plan_file
from ilacsim.sim.records.storage import EXPORT, finish_commit, result_folder

_GEOGRAPHIC = {"geojson": geojson_text, "kml": kml_text}
FORMATS = (*_GEOGRAPHIC, *SUFFIXES, "geotiff", "pdf")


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
    scenario = load_stored_scenario(folder / "scenario.toml")
    frame = LocalFrame(_origin(folder, scenario, origin_deg))
    tracks = Run(folder).tracks.groupby("uav", sort=False) if (folder / "run.json").exists() else ()
    return Deployment(scenario, plan, {str(name): track for name, track in tracks if len(track) > 1}, frame)


def _refuse_unless_flyable(folder: Path) -> None:
    """Missions are made from what is believed, which a run may have shown to be unsafe."""
    for mishap in Run(folder).facts["fleet"].get("mishaps", ()) if (folder / "run.json").exists() else ():
        cause = f"in this run {mishap['uav']} {WORDS[mishap['kind']]}, so its missions are not safe"
        raise InputError(str(folder), cause, "Move the keys of [actual] into the scenario itself, and plan again.")
    if "controller" in load_plan(folder / plan_file(1)).hooks:
        cause = "was flown by your own controller, and a mission holds one post"
        raise InputError(str(folder), cause, "Export its tracks as kml or geojson.")


def _coverage_files(folder: Path, origin_deg: tuple[float, float] | None, plan_number: int) -> dict[str, bytes]:
    from ilacsim.analysis.export.pictures import geotiff_files

    plan, scenario = load_plan(folder / plan_file(plan_number)), load_stored_scenario(folder / "scenario.toml")
    if plan_number > 1:
        scenario = scenario.model_copy(update={"stations": scenario.stations_up_at(plan.time_s)})
    if "extra_loss_db" in plan.hooks:
        cause = "was made with your own extra_loss_db, which is not stored, so its maps would be too good"
        raise InputError(str(folder), cause, "Map it with ilacsim.evaluate(scenario, plan, user_m, extra_loss_db=...).")
    crs = LocalFrame(_origin(folder, scenario, origin_deg)).crs.to_wkt() if origin_deg or scenario.origin else None
    if crs is None:
        notes.warning("The maps are in the scenario's own metres. Give --origin LAT,LON to tie them to the Earth.")
    return geotiff_files(scenario, plan, crs)


def _write(files: Mapping[str, str | bytes], out: Path, format: str) -> list[Path]:
    with result_folder(out, format + EXPORT, files) as staging:
        for name, content in files.items():
            (staging / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return [out / name for name in files]


def export(
    folder: str | PathLike[str],
    format: str,
    *,
    out: str | PathLike[str] | None = None,
    origin_deg: tuple[float, float] | None = None,
    plan_number: int = 1,
    accept: Iterable[str] = (),
) -> list[Path]:
    """Export a plan or a run for maps, ground stations and papers.

    Parameters
    ----------
    folder : path
        The folder of a plan or a run.
    format : {"geojson", "kml", "qgc", "wpl", "geotiff", "pdf"}
        Map layers, missions for QGroundControl or as waypoint lists, coverage maps, or a run's figures.
    out : path, optional
        The folder to write. The default is export-FORMAT inside `folder`.
    origin_deg : (float, float), optional
        The latitude and longitude of x = y = 0 in degrees, for a scenario that is given in metres.
    plan_number : int, default 1
        Which of a run's plans to export, counted from 1.
    accept : iterable of {"flat-ground", "endless-battery", "height"}, optional
        Missions are refused for each of these risks that applies and is not named here.

    Returns
    -------
    list of pathlib.Path
        The files written. Of missions, only the first to each post is listed; the reliefs and the launch sheet lie
        beside them.
    """
    folder = Path(folder)
    if format not in FORMATS:
        raise InputError("--format", f"{format!r} is unknown", did_you_mean(format, FORMATS))
    accepted = hazards_named(accept)
    finish_commit(folder)
    out = folder / f"export-{format}" if out is None else Path(out)
    if format == "pdf":
        from ilacsim.analysis.export.pictures import pdf_files

        return _write(pdf_files(Run(folder)), out, format)
    if format == "geotiff":
        return _write(_coverage_files(folder, origin_deg, plan_number), out, format)
    if format in _GEOGRAPHIC:
        deployment = _deployment(folder, origin_deg, plan_number)
        if not deployment.scenario.has_terrain:
            notes.warning(FLAT_GROUND)
        return _write({f"deployment.{format}": _GEOGRAPHIC[format](deployment)}, out, format)
    with quietly():  # The briefing has the notes of loading.
        _refuse_unless_flyable(folder)
        deployment = _deployment(folder, origin_deg, plan_number)
    texts, first_missions, reliefs = mission_folder(deployment, format, accepted)
    _write(texts, out, format)
    notes.warning("Print %s: it says who starts when.%s", out / CREW_PAGE, f" Reliefs: {reliefs}." if reliefs else "")
    return [out / name for name in first_missions]
