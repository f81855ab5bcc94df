"""The one way in for a user's own data."""

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import xarray as xr

from cyclicdist.errors import InputError
from cyclicdist.readers.files import is_path, read_list
from cyclicdist.readers.labels.guides import guide_targets_from
from cyclicdist.readers.names import tidy, without
from cyclicdist.readers.options import Options, Treatment, option
from cyclicdist.readers.refusal import completed
from cyclicdist.readers.request import Request, reread, to_samples
from cyclicdist.readers.sources import open_tables
from cyclicdist.samples.store import SampleStore
from cyclicdist.storage.folder import Location

Names = Sequence[str | int] | Location


def read(
    data: Any,
    targets: Any = None,
    *,
    control: str | Sequence[str] = (),
    guides: str | None = None,
    guide_targets: Any = None,
    covariates: str | Sequence[str] = (),
    columns: Names | None = None,
    drop: Names = (),
    top: int | None = None,
    names: Names | None = None,
    var_names: str | None = None,
    layer: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    counts: bool = False,
    log: bool = False,
    log1p: bool = False,
    arcsinh: float | None = None,
    drop_missing: bool = False,
    drop_unlabelled: bool = False,
    drop_unknown: bool = False,
    keep_unknown: bool = False,
    store: Location | None = None,
) -> xr.Dataset:
    """Check your data, and give them as lazy samples. Memory does not grow with the number of rows.

    Parameters
    ----------
    data : path, DataFrame, AnnData, MuData, array, or a list of those
        A row for each sample and a column for each variable, at most 10,000 without `top`. A path is a table
        (CSV, TSV, Parquet, Excel), .h5ad, .h5mu, .npy, .fcs, a 10x matrix, a folder, or a sample store.
    targets : str, path, list, mapping or array, optional
        What each row's experiment intervened on: "a", "a+b", or for none "", "control" or "non-targeting".
        It is the name of a column; a list or file with an entry for each row; a table of cells and their
        guides; or, for a file or array for each experiment, a list, an (E, p) mask, a mapping from file
        names, or a table with the columns `file` and `targets`. A sample store needs none.
    control : str or list of str, optional
        Further labels for no intervention, or patterns such as "NO_SITE*".
    guides : str, optional
        The column that names each row's guide. Each guide is an experiment, and a replicate for its target.
    guide_targets : str, path, mapping or DataFrame, optional
        For `targets` that are names of guides: a table from guide to target, or a regular expression whose
        groups are the targets, such as "(.+)_[0-9]+" for STAT1_2.
    covariates : str or list of str, optional
        Columns of labels or numbers, such as the batch, whose effects are taken out of the values.
    columns, drop : list of str, or a file with a name on each line, optional
        The variables to use, and the columns to leave out.
    top : int, optional
        Use the targets and this many further variables: those that respond, and then the most abundant.
    names : list of str, or a file with a name on each line, optional
        Names for the columns of an array, or of a file with no header.
    var_names : str, optional
        The column of AnnData's `var` that names the variables.
    layer : str, optional
        AnnData's layer, or "raw" for `.raw`. In MuData it may name the modality: "adt", or "adt/counts".
    sheet : str, optional
        The sheet of a workbook, instead of the first visible one that holds numbers.
    encoding, decimal : str, optional
        A text file's encoding and decimal mark, which are otherwise detected.
    counts : bool
        The values are raw counts: allow for each row's depth, and take log(1 + count / depth).
    log, log1p : bool
        Take log(x), or log(1 + x).
    arcsinh : float, optional
        Take arcsinh(x / this cofactor), as is usual in cytometry.
    drop_missing : bool
        Drop rows with a missing or infinite value.
    drop_unlabelled : bool
        Drop rows whose label is empty, "NA" or "unassigned", instead of taking an empty one for a control.
    drop_unknown, keep_unknown : bool
        Drop the rows whose target is not a variable, or keep them, for `responses`. They are never controls.
    store : path or URL, optional
        Save the samples there, as Zarr.

    Returns
    -------
    xarray.Dataset
        `X` (sample, variable), transformed and adjusted, with the coordinates `sample_experiment` (sample),
        `intervened` (experiment, variable) and `target` (experiment). `guides`, `keep_unknown` and
        `covariates` add `guide`, `unmeasured` and `adjustment_variance` (experiment). `attrs["notes"]` lists
        what was dropped or assumed, and ends with the count of the controls.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"a": [0.1, 0.0, 0.3], "b": [1.2, 0.7, 0.9], "ko": ["control", "a", "control"]})
    >>> samples = read(table, targets="ko")
    >>> samples["intervened"].values.tolist()
    [[False, False], [True, False]]
    >>> samples.attrs["notes"]
    ["Controls: 2 of 3 rows (2 labelled 'control')."]
    """
    given = {name: value for name, value in locals().items() if name != "data"}
    treatment = Treatment(**{field.name: given[field.name] for field in fields(Treatment)})
    plain = Options(encoding=encoding, decimal=decimal)
    options = replace(
        plain,
        guide_column=_column_name(guides, "guides"),
        covariate_columns=[
            str(_column_name(name, "covariates")) for name in dict.fromkeys(_several(covariates))
        ],
        names=None if names is None else read_list(names, plain),
        var_names=_column_name(var_names, "var_names"),
        layer=layer,
        sheet=None if sheet is None else tidy(sheet),
    )
    described = [targets if isinstance(targets, str) else None, *options.annotations]
    request = Request(
        treatment,
        [tidy(label) for label in _several(control)],
        None if guide_targets is None else guide_targets_from(guide_targets, plain),
        None if columns is None else without(read_list(columns, plain), described),
        without(read_list(drop, plain), list(options.annotations)),
        store,
    )
    try:
        if (ours := _own_samples(data)) is None:
            return to_samples(open_tables(data, targets, options), request, options)
        if targets is not None:
            options.note(f"The samples carry their own targets, so {option('targets')} was not used.")
        return reread(ours, str(data) if is_path(data) else "The data", request, options)
    except InputError as error:
        raise completed(error, options.notes, data, given) from None


def _several(value: Any) -> list[Any]:
    if value is None:
        return []
    return [value] if isinstance(value, str | bytes) or not isinstance(value, Iterable) else list(value)


def _column_name(value: Any, argument: str) -> str | None:
    if value is not None and (not isinstance(value, str | int) or isinstance(value, bool)):
        raise InputError(f"{argument} must give the name of a column, not a {type(value).__name__}.")
    return None if value is None else tidy(value)


def _own_samples(data: Any) -> xr.Dataset | None:
    """`data` as a dataset, if it is one or is a store of ours."""
    if isinstance(data, xr.Dataset):
        return data
    if not is_path(data):
        return None
    if "://" not in str(data):
        root = Path(data).expanduser() / "zarr.json"
        if not root.is_file() or '"cyclicdist":' not in root.read_text(errors="replace"):
            return None
    return SampleStore(data).open()
