"""The one way in for a user's own data, as a line of steps: open, label, select, check, transform."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclicdist.errors import InputError
from cyclicdist.readers.checks import metadata, outliers, values
from cyclicdist.readers.labels.guides import guide_targets_from
from cyclicdist.readers.labels.label import label_rows
from cyclicdist.readers.labels.ways import open_labelled
from cyclicdist.readers.matrix import Spool, load
from cyclicdist.readers.names import as_list, tidy
from cyclicdist.readers.numbers import NumberReader
from cyclicdist.readers.options import FileOptions, Implied, ReadOptions
from cyclicdist.readers.own_samples import needs_reading, open_samples, own_samples, with_earlier
from cyclicdist.readers.refusal import Arguments, full_refusal
from cyclicdist.readers.select import check_enough, select_columns, select_rows
from cyclicdist.readers.selection import Selection
from cyclicdist.readers.sheet import read_list
from cyclicdist.readers.transforms.adjustment import adjust
from cyclicdist.readers.transforms.depth import measure_depth
from cyclicdist.readers.transforms.interactions import differing_effects
from cyclicdist.readers.transforms.regression import ModelMatrix
from cyclicdist.readers.transforms.replicates import compare_replicates, shared_samples
from cyclicdist.readers.transforms.samples import fingerprint, to_samples
from cyclicdist.readers.transforms.top import choose_top
from cyclicdist.samples.save import save_samples
from cyclicdist.storage.folder import Location
from cyclicdist.wording import option

Names = Sequence[str | int] | Location

# A check refuses a selection or gives it back, perhaps smaller and with notes.
CHECKS = (
    values.missing_values,
    values.values_in_range,
    metadata.footer,
    metadata.metadata_columns,
    metadata.square_table,
    outliers.sentinel_values,
    outliers.far_values,
    values.raw_counts,
    values.equal_totals,
    values.rare_genes,
    values.number_of_variables,
    shared_samples,
)
# Our own samples hold no metadata and no outliers.
CHECKS_OF_SAMPLES = [
    check for check in CHECKS if check.__module__ not in (metadata.__name__, outliers.__name__)
]


def read(
    data: Any,
    targets: Any = None,
    *,
    control: str | Sequence[str] = (),
    guides: str | None = None,
    guide_targets: Any = None,
    covariates: str | Sequence[str] = (),
    replicates: str | None = None,
    row_sizes: str | None = None,
    where: Mapping[str, Any] | None = None,
    columns: Names | None = None,
    drop: Names = (),
    top: int | None = None,
    names: Names | None = None,
    var_names: str | None = None,
    layer: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    transpose: bool = False,
    compensate: bool | None = None,
    counts: bool | None = None,
    log: bool = False,
    log1p: bool = False,
    arcsinh: float | None = None,
    missing: float | Sequence[float] = (),
    drop_missing: bool = False,
    keep_missing: bool = False,
    drop_unlabelled: bool = False,
    drop_unknown: bool = False,
    keep_unknown: bool = False,
    store: Location | None = None,
) -> xr.Dataset:
    """Check your data, and give them as lazy samples. Memory grows by only a few bytes a row.

    Parameters
    ----------
    data : path, DataFrame, AnnData, MuData, array, or a list of those
        A row for each sample and a column for each variable, at most 70,000 without `top`. A path is a table
        (CSV, TSV, Parquet, Excel), .h5ad, .h5mu, .loom, .npy, .fcs, .gct, the output of Cell Ranger, Parse,
        featureCounts or HTSeq, a folder, or a sample store.
    targets : str, path, list, mapping or array, optional
        What each row's experiment intervened on: "a", "a+b", or for none "", "control" or "non-targeting".
        It is the name of a column; a list or file with an entry for each row; a sample sheet or a table of
        guide calls, matched by name; a matrix of guides, or the modality that holds it; or, for a file or
        array for each experiment, a list, an (E, p) mask, a mapping from file names, or a table with the
        columns `file` and `targets`. A row may carry any number of guides. A sample store needs none.
    control : str or list of str, optional
        Further labels for no intervention, or patterns such as "NO_SITE*".
    guides : str, optional
        The column that names each row's guide. Each guide is an experiment, and a replicate for its target.
    guide_targets : str, path, mapping, list or DataFrame, optional
        For `targets` that are names of guides: a table from guide to target, or a regular expression whose
        groups are the targets, such as "(.+)_[0-9]+" for STAT1_2. A list gives the target of each column
        of a matrix of guides.
    covariates : str or list of str, optional
        Columns of labels or numbers, such as the batch, whose effects are taken out of the values.
    replicates : str, optional
        The column that names each row's sample, such as its well. Errors then allow for the variance between
        a target's samples. By default a guide within a level of a covariate is one, and so is a bulk row.
    row_sizes : str, optional
        The column that says how many cells each row averages. Rows are weighted by it.
    where : mapping, optional
        Use only the rows with this value, or one of these values, in each column: {"state": "resting"}.
    columns, drop : list of str, or a file with a name on each line, optional
        The variables to use, and the columns to leave out.
    top : int, optional
        Use the targets and this many further variables: those that respond, and then the most abundant.
    names : list of str, or a file with a name on each line, optional
        Names for the columns of an array, or of a file with no header.
    var_names : str, optional
        The column of AnnData's `var` that names the variables.
    layer : str, optional
        AnnData's layer, or "raw" for `.raw`. In MuData it may name the modality: "adt", or "adt/counts". In a
        10x matrix it is the kind of feature, such as "Antibody Capture", and in FCS the data set's number.
    sheet : str, optional
        The sheet of a workbook, instead of the first visible one that holds numbers.
    encoding, decimal : str, optional
        A text file's encoding, if it is not UTF-8, UTF-16 or cp1252, and its decimal mark.
    transpose : bool
        Variables are in rows, and samples in columns. A sample sheet that names the columns implies it.
    compensate : bool, optional
        Whether to apply an FCS file's spillover matrix. By default, unless it is marked as changed.
    counts : bool, optional
        Whether the values are raw counts, which become log(1 + count / depth). By default the values tell.
    log, log1p : bool
        Take log(x), or log(1 + x).
    arcsinh : float, optional
        Take arcsinh(x / this cofactor), as is usual in cytometry.
    missing : float or list of float, optional
        Further codes for a missing value, such as 0 or -999.
    drop_missing, keep_missing : bool
        Drop the rows with a missing or infinite value, or use the values that are there.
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
        `intervened` (experiment, variable), `target` and `target_count` (experiment). `guides`,
        `keep_unknown` and `covariates` add `guide`, `unmeasured` and `adjustment_variance` (experiment),
        `row_sizes` adds `row_size` (sample), and several guides a row `further_experiments` (sample, slot).
        `attrs["notes"]` lists what was dropped or assumed, and ends with the count of the controls.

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
    try:
        return _read(data, given)
    except InputError as error:
        raise full_refusal(error, data, given, partial(_read, data, trial=True)) from None


def _read(data: Any, arguments: Arguments, trial: bool = False, notes: Sequence[str] = ()) -> xr.Dataset:
    """Open, label, select, check and transform. A `trial` saves no store, and keeps no temporary file."""
    options, earlier, targets = _options(arguments), own_samples(data), arguments["targets"]
    if earlier is not None and targets is not None:
        notes = [f"The samples carry their own targets, so {option('targets')} was not used.", *notes]
    if earlier is not None and not needs_reading(options, earlier):
        return earlier.assign_attrs(notes=[*notes, *earlier.attrs.get("notes", [])])
    opened = open_labelled(data, targets, options) if earlier is None else open_samples(earlier, options)
    (sources, options), spool = opened, Spool()
    try:
        columns = select_columns(sources, options)  # before the rows, so that text is parsed only once
        matrix = load(sources, columns.positions, spool)
        labels = label_rows(matrix.table.header, matrix.annotations, matrix.described, options)
        selection = select_rows(matrix, labels, columns, options).changed(*notes)
        with np.errstate(over="ignore", invalid="ignore"):  # the values that are looked for may be huge
            for check in CHECKS if earlier is None else CHECKS_OF_SAMPLES:
                selection = check(selection)
        selection, samples = _transform(selection)
        samples = samples if earlier is None else with_earlier(samples, earlier, selection)
        if options.store is not None and not trial:
            scheduler = matrix.scheduler if matrix.table.path else None
            samples = save_samples(samples, options.store, fingerprint(selection, samples), scheduler)
    except Implied as implied:
        spool.clear()
        return _read(data, arguments | implied.arguments, trial, [*notes, implied.note])
    except BaseException as error:
        spool.clear()
        for note in (*sources[0].table.notes, *sources[0].notes, *notes):  # a wrong guess may be the cause
            error.add_note(note)
        raise
    if options.store is not None or trial:
        spool.clear()
    return samples


def _transform(selection: Selection) -> tuple[Selection, xr.Dataset]:
    options = selection.options
    selection, outside_depth = measure_depth(selection) if options.counts else (selection, {})
    selection = selection.with_columns(pd.Index(selection.names).get_indexer(selection.variables))
    selection = selection if options.top is None else choose_top(selection, options.top)
    check_enough(selection.table.origin, selection.names)
    model = ModelMatrix.of(selection, selection.assignment.members)
    selection, adjustment = adjust(selection, model, outside_depth)
    selection, of_replicates = compare_replicates(selection, adjustment)
    between = of_replicates.get("replicate_variance", np.zeros(len(selection.names)))
    between = between * bool(selection.attributes.get("replicated"))
    selection = selection.changed(*differing_effects(selection, adjustment, between))
    return selection, to_samples(selection, adjustment, of_replicates)


def _options(given: Arguments) -> ReadOptions:
    plain, where = FileOptions(encoding=given["encoding"], decimal=given["decimal"]), given["where"] or {}
    if not isinstance(where, Mapping):
        raise InputError(f"where must map columns to values, as in {{'state': 'resting'}}, not {where!r}.")
    settled: Arguments = given | {"drop": [], "control": [tidy(label) for label in as_list(given["control"])]}
    settled["covariates"] = [*{_name(name, "covariates"): None for name in as_list(given["covariates"])}]
    settled["where"] = {_name(name, "where"): [*map(tidy, as_list(levels))] for name, levels in where.items()}
    codes, faults = NumberReader().parse(listed := as_list(given["missing"]), lambda _: "In missing")
    if faults:
        raise InputError(f"A code for a missing value must be a number, not {listed[faults[0]]!r}.")
    settled["missing"] = codes[np.isfinite(codes)].tolist()
    for name in (name for name, value in given.items() if value is not None):
        if name in ("guides", "replicates", "row_sizes", "var_names", "sheet", "layer"):
            settled[name] = _name(given[name], name)
        elif name in ("names", "columns", "drop"):
            settled[name] = read_list(given[name], plain.encoding)
        elif name == "guide_targets":
            settled[name] = guide_targets_from(given[name], plain.encoding)
    settled["file"] = FileOptions(**{f.name: settled[f.name] for f in fields(plain) if f.name in given})
    return ReadOptions(**{field.name: settled[field.name] for field in fields(ReadOptions)})


def _name(value: Any, argument: str) -> str:
    if not isinstance(value, str | int) or isinstance(value, bool):
        raise InputError(f"{argument} must give a name, not a {type(value).__name__}.")
    return tidy(value)
