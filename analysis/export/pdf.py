"""A run's figures are written as PDF, for a paper."""

import io

from analysis.report.figures import run_drawings
from analysis.report.pictures import lay_out
from analysis.report.style import save_pdf, styled
from analysis.validation.summary import Validation
from sim.records.run import Run


def pdf_files(run: Run) -> dict[str, bytes]:
    """Return a file for each figure of the report."""
    files = {}
    with styled():
        for name, draw in run_drawings(Validation(run)).items():
            if figure := draw():
                stream = io.BytesIO()
                lay_out(figure)
                save_pdf(figure, stream)
                files[f"{name}.pdf"] = stream.getvalue()
    return files
