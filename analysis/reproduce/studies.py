"""This module runs studies, and writes their figures, data and the table of comparisons."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from analysis.report.pages import render
from analysis.report.pictures import as_picture
from analysis.report.style import save_pdf, styled
from analysis.reproduce import beyond, geometry, methods
from analysis.reproduce.motivation import conflict, variance_against_nlos, variance_maps
from analysis.reproduce.setting import Study
from scenarios.errors import InputError
from sim.records.run import Progress
from sim.records.storage import result_folder


def studies(draws: int) -> dict[str, Callable[[], Study]]:
    """Return every study by name, in the paper's order."""
    return {
        "variance-maps": variance_maps,
        "variance-nlos": variance_against_nlos,
        "conflict": conflict,
        "approximations": geometry.approximations,
        "spheres": geometry.spheres,
        "cone": geometry.cone_and_ellipse,
        "placements": methods.placements,
        "uavs-users": partial(methods.uavs_against_users, draws),
        "toa-snr": beyond.toa_against_snr,
        "impairments": beyond.impairments,
    }


def reproduce(
    names: Sequence[str], out: Path, draws: int = 100, progress: Progress | None = None
) -> list[tuple[str, ...]]:
    """Run the named studies, or all, and return rows of study, quantity, the paper's figure and ours."""
    known = studies(draws)
    if unknown := set(names) - known.keys():
        raise InputError(min(unknown), "no such study", f"Choose from {', '.join(known)}.")
    chosen = [name for name in known if name in names or not names]
    files = ["comparison.csv", "report.html", *(f"{name}.{kind}" for name in chosen for kind in ("png", "pdf", "csv"))]
    sections = []
    rows = list[tuple[str, ...]]()
    with result_folder(out, "reproduction", files, keep_others=True) as staging, styled():
        for done, name in enumerate(chosen):
            if progress:
                progress(name, done / len(chosen))
            study = known[name]()
            study.data.to_csv(staging / f"{name}.csv", index=False, float_format="%.7g")
            study.figure.savefig(staging / f"{name}.png", dpi=130)
            save_pdf(study.figure, staging / f"{name}.pdf")
            sections.append((name, study.title, as_picture(study.figure), study.comparisons))
            rows += [(name, *comparison) for comparison in study.comparisons]
        table = pd.DataFrame(rows, columns=["study", "quantity", "paper", "ilacsim"])
        table.to_csv(staging / "comparison.csv", index=False)
        render("reproduce.html", staging / "report.html", studies=sections)
    return rows
