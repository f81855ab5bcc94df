"""The files that `cyclicdist fit` writes."""

from os import PathLike

import xarray as xr

from cyclicdist.errors import InputError
from cyclicdist.fitting.graph import edges
from cyclicdist.fitting.storage import check_replaceable, save
from cyclicdist.fitting.variables import aligned
from cyclicdist.report.answers import Answers
from cyclicdist.report.fit_page import fit_page
from cyclicdist.report.graphml import graphml_bytes
from cyclicdist.report.output import csv_bytes, write_files
from cyclicdist.report.response_file import responses_csv
from cyclicdist.storage.folder import Folder

STORE = "fit.zarr"


def check_output_folder(folder: str | PathLike[str]) -> None:
    """Refuse to overwrite files of our names, unless an earlier fit wrote them."""
    opened = Folder(folder)
    check_replaceable(opened.locate(STORE))
    taken = {"edges.csv", "responses.csv", "graph.graphml", "report.html"}.intersection(opened.names())
    if taken and not opened.names(STORE):
        raise InputError(
            f"{folder} already has a {min(taken)} that is not from a fit. Choose another folder."
        )


def write_fit_outputs(fit: xr.Dataset, folder: str | PathLike[str], fdr: float | None = None) -> None:
    """Write the fit, its page and its tables, with the edges at the rate `fdr`, or all."""
    save(fit, Folder(folder).locate(STORE))
    fit = aligned(fit)
    table = edges(fit, fdr)
    files = {
        "edges.csv": csv_bytes(table),
        "graph.graphml": graphml_bytes(fit["effect"].values.tolist(), table),
        "report.html": fit_page(Answers(fit, fdr)),
    }
    if "response" in fit:
        files["responses.csv"] = responses_csv(fit)
    write_files(folder, files)
