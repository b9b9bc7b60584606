"""This is the command line. Its exit status is 0 when done, 1 if --strict or --require refuses, and 2 for bad input.

Each command imports what it needs when it is called, so that --help is quick.
"""

import ctypes
import gc
import io
import logging
import os
import platform
import signal
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import ilacsim
from ilacsim._terminal import plain, progress_bar, show_answer, show_campaign, show_scores, show_stress, show_table
from ilacsim.scenarios.errors import InputError, notes

if TYPE_CHECKING:
    from ilacsim.analysis.report.summary import Validation
    from ilacsim.scenarios.schema.scenario import Scenario


_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -2, -3, -8
_MEBIBYTE = 2**20


def keep_freed_memory() -> None:
    """glibc would hand each array's pages back to the system, and clearing them anew is a tenth of a large run."""
    if platform.libc_ver()[0] != "glibc":
        return
    set_option = ctypes.CDLL(None).mallopt
    set_option(_M_MMAP_THRESHOLD, 32 * _MEBIBYTE)
    set_option(_M_TRIM_THRESHOLD, 128 * _MEBIBYTE)
    set_option(_M_TOP_PAD, 64 * _MEBIBYTE)
    set_option(_M_ARENA_MAX, 1)  # Else each thread would keep a store of its own.


app = typer.Typer(
    help="Plan, fly and validate UAV networks for integrated localization and communication.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _argument(name: str, meaning: str) -> Any:
    return typer.Argument(metavar=name, help=meaning)


def _option(value: str, meaning: str) -> Any:
    return typer.Option(metavar=value, help=meaning)


ScenarioName = Annotated[str, _argument("SCENARIO", "A TOML file, or the name of a bundled scenario.")]
Folder = Annotated[Path, _argument("DIR", "The folder of an earlier result.")]
Out = Annotated[Path | None, _option("DIR", "Folder for the results. Default: under runs/.")]
Seed = Annotated[int | None, _option("N", "Seed, in place of the scenario's.")]
Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a dotted key. May be repeated.")
]
GivenPlan = Annotated[Path | None, _option("FILE", "Fly this plan.json instead of planning.")]
Workers = Annotated[int | None, _option("N", "Local processes. Default: one a core.")]
Scheduler = Annotated[str | None, _option("ADDRESS", "Run on this Dask scheduler.")]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 1 if a check against theory fails.")]


class _Verdict(StrEnum):
    PLAN = "plan"
    SERVICE = "service"
    THEORY = "theory"


Require = Annotated[
    list[_Verdict] | None, typer.Option(help="Exit with 1 unless this headline is good. May be repeated.")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ilacsim {ilacsim.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Read the options that come before a command."""


def _out_folder(out: Path | None, scenario: "Scenario", suffix: str = "") -> tuple[Path, str]:
    """Return the folder for a result, and a last line for the screen if an earlier result is there."""
    from ilacsim._api import default_folder
    from ilacsim.sim.records.storage import stored_kind

    out = out or default_folder(scenario, suffix)
    return out, f"\nNote: this replaces the earlier {earlier} in {out}." if (earlier := stored_kind(out)) else ""


def _conclude(validation: "Validation", strict: bool, required: list[_Verdict], note: str = "") -> None:
    show_answer(validation.run.plan, validation.answer, validation.lines)
    print(f"Report:  {validation.run.folder / 'report.html'}{note}")
    unmet = [line.label for line in validation.headlines if line.label.lower() in required and line.tone != "good"]
    if unmet:
        print(f"Required, and not good: {', '.join(unmet)}.", file=sys.stderr)
    if unmet or (strict and not validation.passed):
        raise typer.Exit(1)


@app.command()
def init(
    people: Annotated[Path, _argument("PEOPLE", "People, buildings or areas: a table, map or raster.")],
    stations: Annotated[Path | None, _option("FILE", "The masts that still work.")] = None,
    terrain: Annotated[list[Path] | None, _option("FILE", "An elevation model. May be repeated.")] = None,
    flat: Annotated[bool, typer.Option("--flat", help="The ground is level, so it needs no --terrain.")] = False,
    no_fly: Annotated[Path | None, _option("FILE", "No-fly zones.")] = None,
    buildings: Annotated[Path | None, _option("FILE", "Footprints or heights. Unset: any in PEOPLE.")] = None,
    events: Annotated[Path | None, _option("FILE", "A timeline: when what happened to whom.")] = None,
    around: Annotated[
        str | None, _option("LAT,LON,RADIUS_M", "Only the people of this place, from a larger file.")
    ] = None,
    locate: Annotated[bool, typer.Option("--locate", help="People are to be found, and not only to call.")] = False,
) -> None:
    """Print a scenario to start from, for your own files."""
    from ilacsim.scenarios.starter.template import parse_around, starter_text

    near = None if around is None else parse_around(around)
    text, flaw = starter_text(people, stations, terrain or (), no_fly, near, flat, buildings, events, locate)
    sys.stdout.write(text)  # Also with a flaw, as the remedy is a key in it.
    if flaw:
        raise flaw


@app.command()
def run(
    scenario: ScenarioName,
    out: Out = None,
    seed: Seed = None,
    plan: GivenPlan = None,
    overrides: Set = None,
    strict: Strict = False,
    require: Require = None,
) -> None:
    """Plan, fly, measure, validate and report."""
    loaded = ilacsim.load_scenario(scenario, overrides or (), seed=seed)  # A refusal need not wait for these imports.
    from ilacsim._api import scenario_to_fly
    from ilacsim.analysis.results import save_run

    flown, given = scenario_to_fly(loaded, plan)
    out, note = _out_folder(out, flown)
    with progress_bar():
        validation = save_run(flown, out, given=given, may_fork=True)
    _conclude(validation, strict, require or [], note)


@app.command()
def plan(scenario: ScenarioName, out: Out = None, seed: Seed = None, overrides: Set = None) -> None:
    """Plan only, and draw the regions."""
    loaded = ilacsim.load_scenario(scenario, overrides or (), seed=seed)
    from ilacsim.analysis.results import save_plan

    out, note = _out_folder(out, loaded, "-plan")
    with progress_bar():
        made, answer, headlines = save_plan(loaded, out)
    show_answer(made, answer, headlines, with_uavs=True)
    print(f"File:    {out / 'plan.json'}\nMap:     {out / 'plan.html'}{note}")


@app.command()
def report(folder: Folder, strict: Strict = False, require: Require = None) -> None:
    """Redo the analysis of a stored run or campaign, or the report of a stress test."""
    is_stress, is_campaign = (folder / "stress.json").exists(), (folder / "campaign.json").exists()
    if require and (is_stress or is_campaign):
        raise typer.BadParameter("only a run has headlines", param_hint="--require")
    if is_stress:
        from ilacsim.analysis.stress.runner import stress_report_again

        show_stress(stress_report_again(folder))
    elif is_campaign:
        from ilacsim.analysis.campaign.runner import campaign_report_again

        show_campaign(campaign_report_again(folder))
    else:
        from ilacsim.analysis.results import report_again

        with progress_bar():
            validation = report_again(folder, may_fork=True)
        _conclude(validation, strict, require or [])


@app.command()
def campaign(
    scenario: ScenarioName,
    runs: Annotated[int, _option("N", "Replications at each sweep point.")],
    sweep: Annotated[list[str] | None, _option("KEY=V1,V2", "Sweep a dotted key. May be repeated.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Out = None,
    seed: Seed = None,
    overrides: Set = None,
    until: Annotated[str | None, _option("STATISTIC=WIDTH", "Stop at this half-width, such as cep_m=1%.")] = None,
    raw_fixes: Annotated[bool, typer.Option("--raw-fixes", help="Also keep every fix, as Parquet.")] = False,
) -> None:
    """Gather error statistics over seeds and settings. The same command resumes."""
    changes = [*(overrides or ()), *(() if seed is None else [f"seed={seed}"])]
    how: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "until": until, "raw_fixes": raw_fixes}
    with progress_bar():
        finished = ilacsim.campaign(scenario, runs, out=out, sweeps=sweep or (), overrides=changes, **how)
    show_campaign(finished)


@app.command()
def stress(
    scenario: ScenarioName,
    plan: GivenPlan = None,
    out: Out = None,
    runs: Annotated[int, _option("N", "Flights in each world, each with another seed.")] = 5,
    world: Annotated[
        list[str] | None, _option("KEY=VALUE;...", "A world of your own, with keys as in [actual]. May be repeated.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: Seed = None,
    overrides: Set = None,
) -> None:
    """Fly one plan in worlds that it was not made for, and say what would break it. The same command resumes."""
    from ilacsim._api import default_folder, own_worlds, scenario_to_fly
    from ilacsim.analysis.stress.runner import run_stress
    from ilacsim.scenarios.loading.load import as_changes

    flown, _ = scenario_to_fly(ilacsim.load_scenario(scenario, overrides or (), seed=seed), plan)
    own = own_worlds(flown, (as_changes(text.split(";")) for text in world or ()), "--world")
    with progress_bar():
        finished = run_stress(flown, own, out or default_folder(flown, "-stress"), runs, workers, scheduler)
    show_stress(finished)


@app.command()
def reproduce(
    names: Annotated[list[str] | None, _argument("[NAME]...", "Default: all. An unknown name lists them.")] = None,
    out: Out = None,
    draws: Annotated[int, typer.Option(metavar="N", min=1, help="Draws for each number of users.")] = 100,
) -> None:
    """Redraw the paper's figures, and two more studies."""
    from ilacsim.analysis.reproduce.studies import reproduce as redraw

    out = out or Path("runs") / "reproduce"
    with progress_bar():
        comparisons = redraw(names or (), out, draws)
    if comparisons:
        show_table(("study", "quantity", "paper", "ilacsim"), comparisons)
    print(f"Report:  {out / 'report.html'}")


@app.command()
def locate(
    anchors: Annotated[Path, _argument("ANCHORS", "id, x_m, y_m, z_m; or id, lat_deg, lon_deg, z_m.")],
    measurements: Annotated[
        Path, _argument("MEASUREMENTS", "epoch or time_s, anchor, and ranges, ToAs or differences.")
    ],
    out: Annotated[Path | None, _option("FILE", "Default: standard output.")] = None,
    z_min: Annotated[float | None, _option("M", "Lowest possible height.")] = None,
    z_max: Annotated[float | None, _option("M", "Highest; equal to --z-min for a known height.")] = None,
    robust: Annotated[bool, typer.Option("--robust", help="Withstand NLoS outliers.")] = False,
    sigma_m: Annotated[float | None, _option("M", "Ranging noise, if there is no such column.")] = None,
    bias_m: Annotated[
        float | None, _option("M", "Deviation of the error that each link keeps. Default: assumed.")
    ] = None,
    two_way: Annotated[bool, typer.Option("--two-way", help="The ranges have no offset.")] = False,
    encoding: Annotated[str | None, _option("NAME", "Of the files, if it cannot be told.")] = None,
    decimal: Annotated[str | None, _option("MARK", "Decimal mark, if it cannot be told.")] = None,
    bounds: Annotated[
        str | None, _option("X0,X1,Y0,Y1", "The box in which the targets are; or LON0,LON1,LAT0,LAT1.")
    ] = None,
    track: Annotated[
        str | None, _option("filter|smooth", "Add a track: from the past alone, or the future too.")
    ] = None,
    truth: Annotated[Path | None, _option("FILE", "True positions; prints the errors.")] = None,
    biases_out: Annotated[
        Path | None, _option("FILE", "With --truth: write the anchors with their biases fitted.")
    ] = None,
) -> None:
    """Estimate positions from your own measurements."""
    from ilacsim.analysis.locate import locating

    if out:
        locating.check_output(out, "--out")
    if biases_out:
        locating.check_output(biases_out, "--biases-out")
        if not truth:
            raise InputError("--biases-out", "biases are fitted to true positions", "Give --truth too.")
        if biases_out.resolve() in (anchors.resolve(), out and out.resolve()):
            raise InputError("--biases-out", f"{biases_out} is also ANCHORS or --out", "Choose another file.")
    reading: dict[str, Any] = {"encoding": encoding, "decimal": decimal, "two_way": two_way}
    known: dict[str, Any] = {"z_min": z_min, "z_max": z_max, "sigma_m": sigma_m, "bias_m": bias_m, "truth": truth}
    box = bounds.split(",") if bounds else None
    fixes = ilacsim.locate(anchors, measurements, bounds=box, robust=robust, track=track, **known, **reading)
    if biases_out and truth:
        z_m = z_min if z_min == z_max else None
        locating.save(ilacsim.fit_biases(anchors, measurements, truth, z_m=z_m, **reading), biases_out)
    if out:
        locating.save(fixes, out)
    else:
        sys.stdout.write(locating.as_csv(fixes))
    if truth:
        show_scores(ilacsim.score(fixes), beside_a_table=not out)
    print(", ".join(f"{count:,} {status}" for status, count in fixes["status"].value_counts().items()), file=sys.stderr)


@app.command()
def export(
    folder: Folder,
    file_format: Annotated[
        str,
        typer.Option(
            "--format",
            metavar="geojson|kml|qgc|wpl|geotiff|pdf",
            help="Map layers, missions, coverage maps or figures.",
        ),
    ],
    out: Annotated[Path | None, _option("DIR", "Default: export-FORMAT in the folder.")] = None,
    origin: Annotated[str | None, _option("LAT,LON", "Where x = y = 0 lies, for a scenario in metres.")] = None,
    plan_number: Annotated[int, typer.Option(metavar="N", min=1, help="Which of a run's plans.")] = 1,
    accept: Annotated[
        list[str] | None, _option("flat-ground|endless-battery|height", "Write missions despite this. May be repeated.")
    ] = None,
) -> None:
    """Export a plan or run for maps, ground stations and papers."""
    try:
        lat_deg, lon_deg = map(float, origin.split(",")) if origin else (0, 0)
    except ValueError:
        raise InputError("--origin", f"{origin!r} is not LAT,LON", "Give degrees, such as 50.51,6.99.") from None
    how: dict[str, Any] = {"origin_deg": (lat_deg, lon_deg) if origin else None, "plan_number": plan_number}
    for path in ilacsim.export(folder, file_format, out=out, accept=accept or (), **how):
        print(path)


@app.command()
def scenarios(
    name: Annotated[str | None, _argument("[NAME]", "Print this one, to start from.")] = None,
) -> None:
    """List the bundled scenarios, or print one."""
    from ilacsim.scenarios.loading.load import bundled_summaries, bundled_text

    if name:
        sys.stdout.write(bundled_text(name))
    else:
        show_table(("", ""), list(bundled_summaries().items()))


def main() -> None:
    """Run a command. Bad input and a full disk end in a message, not a traceback."""
    # Our matrices are small, and these two would reserve memory that a capped process cannot spare.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    keep_freed_memory()
    gc.set_threshold(200_000)  # Collecting while the large libraries load is a tenth of a short run.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace", encoding=None if stream.isatty() else "utf-8")
    said: set[str] = set()
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("Note: %(message)s"))
    handler.addFilter(lambda record: record.getMessage() not in said and not said.add(record.getMessage()))  # type: ignore[func-returns-value]
    notes.addHandler(handler)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # Unwind, so that partial files are removed.
    try:
        app(prog_name="ilacsim")
    except (InputError, OSError, MemoryError) as error:
        print(f"Error: {plain(error) or 'out of memory'}", file=sys.stderr)
        if not isinstance(error, InputError):
            print("  Earlier results are untouched. Check the disk, memory and permissions.", file=sys.stderr)
        sys.exit(2)
    finally:
        gc.freeze()  # And at exit.
