"""The steps from opened tables to samples, in their order."""

from dataclasses import astuple, dataclass, replace

import numpy as np
import xarray as xr

from cyclicdist.core.seeds import derive_seed
from cyclicdist.errors import InputError
from cyclicdist.readers.assemble import Assembly
from cyclicdist.readers.checks.inspection import inspect
from cyclicdist.readers.checks.metadata import is_bookkeeping, note_left_out
from cyclicdist.readers.checks.survey import Checker
from cyclicdist.readers.first_pass import FirstPass
from cyclicdist.readers.formats.arrays import samples_table
from cyclicdist.readers.labels.account import CONTROLS_NOTE, note_controls, note_unmeasured
from cyclicdist.readers.labels.guides import GuideTargets
from cyclicdist.readers.labels.register import Register
from cyclicdist.readers.names import MOST_VARIABLES, Finder, check_enough, choose_columns, too_wide
from cyclicdist.readers.options import Options, Treatment, counted, listing, option
from cyclicdist.readers.spool import Spool
from cyclicdist.readers.table import Table
from cyclicdist.readers.targets import TargetReader
from cyclicdist.readers.transforms import RAW_COUNTS_NOTE, look_like_counts
from cyclicdist.samples.save import save_samples
from cyclicdist.samples.statistics import experiment_labels
from cyclicdist.storage.folder import Location


@dataclass(frozen=True)
class Request:
    """What to make of the tables. `read` documents the fields."""

    treatment: Treatment
    control: list[str]
    guide_targets: GuideTargets | None
    columns: list[str] | None
    drop: list[str]
    store: Location | None


def to_samples(
    tables: list[Table], request: Request, options: Options, earlier: xr.Dataset | None = None
) -> xr.Dataset:
    """The samples in `tables`, which may stand for the `earlier` samples."""
    treatment, first = request.treatment, tables[0]
    drop = request.drop if earlier is not None else _with_bookkeeping(tables, request, options)
    variables, positions = choose_columns(tables, request.columns, drop)
    check_enough(first.origin, variables)
    if treatment.top is None and len(variables) > MOST_VARIABLES:
        options.faults.add("wide", too_wide(first.origin, len(variables)), top=200)
    if options.names is not None and not set(variables) <= set(options.names):
        raise InputError(f"{first.origin} names its own columns, so {option('names')} does not apply.")
    names = variables
    if treatment.counts and request.columns is not None:  # depth is taken from all the columns
        names, positions = choose_columns(tables, None, drop)

    reader = TargetReader(first.header, request.control, request.guide_targets)
    register, spool = Register(reader, treatment, options.guide_column), Spool()
    checker = Checker(names, list(options.covariate_columns), treatment, request.store is not None)
    try:
        scan = FirstPass(register, checker, variables, spool, options).run(tables, positions)
        assembly = Assembly(scan, names, register, options)
        if earlier is None:
            inspect(assembly, tables, protected=() if request.columns is None else variables)
        _assemble(assembly, variables, first, spool)
        note_unmeasured(register, set(assembly.names), first, options)
        note_controls(register, options)
        samples, experiments = assembly.samples(first.numbered)
        samples.attrs["notes"] = options.notes
        if earlier is not None:
            samples = _continued(samples, earlier.sel(experiment=experiments.sources), treatment)
        if request.store is None:
            return samples
        labels = {key: values.tolist() for key, values in experiment_labels(samples).items()}
        identity = scan.digest, experiments.of_entry.tolist(), labels, assembly.names, astuple(treatment)
        # Other machines cannot see the spool.
        scheduler = "threads" if spool.folder else None
        saved = save_samples(samples, request.store, f"{derive_seed(identity):x}", scheduler)
    except BaseException:
        spool.clear()
        raise
    spool.clear()
    return saved


def reread(samples: xr.Dataset, origin: str, request: Request, options: Options) -> xr.Dataset:
    """Our own `samples`, as they are unless the request changes them."""
    if options.guide_column is not None and "guide" not in samples.coords:
        raise InputError(
            f"{origin} holds samples with no guides. Give {option('guides')} with the original data."
        )
    options = replace(options, guide_column=None)
    notes, table = (
        list(samples.attrs.get("notes", [])),
        samples_table(samples, origin, options.covariate_columns),
    )
    treatment = replace(request.treatment, drop_unknown=False, keep_unknown=False, drop_unlabelled=False)
    if "unmeasured" in samples.coords:
        keep = not request.treatment.drop_unknown
        request = replace(request, treatment=replace(request.treatment, keep_unknown=keep))
        treatment = replace(treatment, drop_unknown=not keep)
    changed = (
        request.columns is not None or request.drop or options.covariate_columns or treatment != Treatment()
    )
    if not (changed or request.store):
        return samples.assign_attrs(notes=options.notes + notes)
    outdated = (CONTROLS_NOTE, "Kept ", *([RAW_COUNTS_NOTE] * treatment.counts))
    options.notes[:0] = [note for note in notes if not note.startswith(outdated)]
    return to_samples([table], replace(request, guide_targets=None), options, samples)


def _with_bookkeeping(tables: list[Table], request: Request, options: Options) -> list[str]:
    """The columns to drop: the user's, and those that the usual tools add about each cell."""
    named = Finder([*request.drop, *(request.columns or ())])
    headers = (name for table in tables if not table.of_cells for name in table.header)
    found = [
        name for name in dict.fromkeys(headers) if name and is_bookkeeping(name) and named.get(name) is None
    ]
    if found and request.columns is None:
        note_left_out(found, "such a name describes a row, and is no measurement", options)
    return type(request.drop)([*request.drop, *found])


def _assemble(assembly: Assembly, variables: list[str], table: Table, spool: Spool) -> None:
    treatment, options, width = assembly.treatment, assembly.options, len(assembly.names)
    if treatment.counts:
        assembly.measure_depth()
    elif look_like_counts(assembly.columns) and treatment.arcsinh is None:
        assembly.attributes["raw_counts"] = True
        options.note(RAW_COUNTS_NOTE)
    present = set(assembly.names)
    assembly.keep_columns([name for name in variables if name in present])
    screen_options = treatment.counts or treatment.keep_unknown or treatment.top is not None
    if table.of_cells or screen_options or assembly.register.has_guides or options.covariate_columns:
        _leave_out_constants(assembly)
    if treatment.top is not None:
        assembly.choose(treatment.top)
    check_enough(table.origin, assembly.names)
    assembly.transform(spool if 2 * len(assembly.names) < width else None)
    assembly.adjust()


def _leave_out_constants(assembly: Assembly) -> None:
    """A screen lists genes that were never detected. In other data a fit refuses a constant."""
    constant = assembly.columns.lowest == assembly.columns.highest
    if constant.any() and assembly.columns.n > 1:
        names = np.array(assembly.names, object)
        assembly.options.note(
            f"Left out {counted(int(constant.sum()), 'column')} with the same value in every row: "
            f"{listing(names[constant].tolist())}."
        )
        check_enough("what varies", names[~constant].tolist())
        assembly.keep_columns(names[~constant].tolist())


def _continued(samples: xr.Dataset, earlier: xr.Dataset, treatment: Treatment) -> xr.Dataset:
    """`samples` with what is known of the same experiments in the `earlier` ones."""
    labels = experiment_labels(earlier)
    carried = {key: ("experiment", labels[key]) for key in ("guide", "adjustment_variance") if key in labels}
    if "adjustment_variance" in carried and "adjustment_variance" in samples.coords:
        both = labels["adjustment_variance"] + samples["adjustment_variance"].values
        carried["adjustment_variance"] = "experiment", both
    kept = ("candidates", *(() if treatment.counts else ("raw_counts",)))
    return samples.assign_coords(carried).assign_attrs(
        {key: earlier.attrs[key] for key in kept if key in earlier.attrs}
    )
