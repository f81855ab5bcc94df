"""The files that `cyclicdist fit` writes."""

import io
import re
from collections.abc import Iterable
from os import PathLike
from os.path import exists, expanduser, realpath
from pathlib import Path

import networkx as nx
import xarray as xr

from cyclicdist.errors import InputError
from cyclicdist.fitting.graph import edges
from cyclicdist.fitting.network import to_networkx
from cyclicdist.fitting.pathways import pathways
from cyclicdist.fitting.storage import check_replaceable, save
from cyclicdist.fitting.variables import with_all_variables
from cyclicdist.report.answers import Answers
from cyclicdist.report.fit_page import fit_page
from cyclicdist.report.output import OutputFolder, csv_bytes, write_files
from cyclicdist.report.response_file import responses_csv
from cyclicdist.storage.folder import Folder

STORE = "fit.zarr"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_FILES = ("edges.csv", "pathways.csv", "responses.csv", "graph.graphml", "report.html")


def check_output_folder(folder: str | PathLike[str], inputs: Iterable[str]) -> None:
    """Refuse to overwrite any of the `inputs`, or a file that is not as an earlier fit left it."""
    opened = OutputFolder(folder, "fit")
    outputs = [realpath(opened.locate(name)) for name in (STORE, *_FILES)]
    for given in inputs:
        if exists(path := expanduser(given)) and any(map(Path(path).resolve().is_relative_to, outputs)):
            raise InputError(f"The results would overwrite the input {given}. Choose another folder.")
    check_replaceable(opened.locate(STORE))
    opened.check_replaceable(_FILES)


def write_fit_outputs(fit: xr.Dataset, folder: str | PathLike[str], fdr: float | None = None) -> None:
    """Write the fit, its page and its tables, with the links and edges at the rate `fdr`, or all."""
    save(fit, Folder(folder).locate(STORE))
    fit = with_all_variables(fit)
    files = {
        "edges.csv": csv_bytes(edges(fit, fdr)),
        "pathways.csv": csv_bytes(pathways(fit, fdr)),
        "graph.graphml": _graphml(fit, fdr),
        "report.html": fit_page(Answers(fit, fdr)),
    }
    if "response" in fit:
        files["responses.csv"] = responses_csv(fit)
    write_files(folder, files, "fit")


def _graphml(fit: xr.Dataset, fdr: float | None) -> bytes:
    """The nodes that have a link. XML cannot hold control characters, even escaped, so they are spelled."""
    graph = to_networkx(fit, fdr)
    graph.remove_nodes_from(list(nx.isolates(graph)))
    graph = nx.relabel_nodes(graph, lambda name: _NOT_XML.sub(lambda c: ascii(c[0]).strip("'"), str(name)))
    nx.write_graphml_xml(graph, file := io.BytesIO())
    return file.getvalue()
