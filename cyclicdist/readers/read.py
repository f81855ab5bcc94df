"""The one way in for a user's own data."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from cyclicdist.errors import InputError
from cyclicdist.readers.arrays import samples_table
from cyclicdist.readers.assemble import assemble
from cyclicdist.readers.cleaning import Cleaner
from cyclicdist.readers.files import is_path, read_list
from cyclicdist.readers.names import choose_columns, tidy
from cyclicdist.readers.options import Options, option
from cyclicdist.readers.sources import open_tables
from cyclicdist.readers.spool import Spool
from cyclicdist.readers.targets import TargetReader
from cyclicdist.samples.dataset import samples_dataset
from cyclicdist.samples.save import save_samples
from cyclicdist.samples.store import SampleStore
from cyclicdist.storage.folder import Location

Names = Sequence[str | int] | Location


def read(
    data: Any,
    targets: Any = None,
    *,
    control: str | Sequence[str] = (),
    columns: Names | None = None,
    drop: Names = (),
    names: Names | None = None,
    layer: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    log: bool = False,
    log1p: bool = False,
    drop_missing: bool = False,
    drop_unknown: bool = False,
    store: Location | None = None,
) -> xr.Dataset:
    """Check `data` in one pass, and give lazy samples for `summarize`, with `X` (sample, variable).

    `data` has a row for each sample and a column for each variable, at most 2000. With `targets`, it is:

    - a table (CSV, TSV, Parquet, Excel, a DataFrame) or AnnData, or several, and the name of the column
      that gives each row's targets: "a", "a+b", "a,b", "a;b", or for none "", "control" or "non-targeting";
    - a folder or list of files, one for each experiment, and a mapping from file names to targets, or the
      path of a table with the columns `file` and `targets`;
    - a list of (n_e, p) arrays or tables, and a list with each one's targets, as names or positions;
    - one (n, p) array or table, and a list with each row's targets;
    - a sample store, with no targets.

    `control` gives further labels for no intervention. `columns` chooses variables, `drop` leaves some out,
    and `names` names the columns of an array; each is a list, or a file with a name on each line. `layer`
    and `sheet` choose within AnnData and a workbook. `encoding` and `decimal` are detected unless given.
    `log` takes log(x), and `log1p` log(1 + x). `drop_missing` drops rows with missing or infinite values, and
    `drop_unknown` rows with a target that is not a column. `store` saves the samples there as Zarr.

    `attrs["notes"]` lists what was dropped or assumed.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"a": [0.1, 0.0, 0.3], "b": [1.2, 0.7, 0.9], "ko": ["control", "a", "control"]})
    >>> read(table, targets="ko")["intervened"].values.tolist()
    [[False, False], [True, False]]
    """
    if log and log1p:
        raise InputError("Choose one of log and log1p.")
    plain = Options(encoding=encoding, decimal=decimal)
    chosen, dropped = None if columns is None else read_list(columns, plain), read_list(drop, plain)
    if chosen and isinstance(targets, str) and targets in chosen:
        chosen.remove(targets)
    given_names = None if names is None else read_list(names, plain)
    options = replace(plain, names=given_names, layer=layer, sheet=None if sheet is None else tidy(sheet))

    if (ours := _own_samples(data)) is None:
        tables = open_tables(data, targets, options)
    else:
        options.notes.extend(ours.attrs.get("notes", []))
        if targets is not None:
            options.note(f"The samples carry their own targets, so {option('targets')} was not used.")
        tables = [samples_table(ours, str(data) if is_path(data) else "The data")]
    variables, positions = choose_columns(tables, chosen, dropped)
    if ours is not None and chosen is None and not (dropped or log or log1p or drop_missing or store):
        return ours.assign_attrs(notes=options.notes)
    if given_names is not None and not set(variables) <= set(given_names):
        raise InputError(f"{tables[0].origin} names its own columns, so {option('names')} does not apply.")

    controls = [tidy(label) for label in (control if isinstance(control, list | tuple | set) else [control])]
    target_reader = TargetReader(tables[0].header, variables, controls, drop_unknown)
    transform = "log" if log else "log1p" if log1p else None
    cleaner, spool = Cleaner(variables, target_reader, transform, drop_missing, store is not None), Spool()
    try:
        X, labels, intervened, fingerprint = assemble(tables, positions, cleaner, spool, options)
        coordinate = [int(name) for name in variables] if tables[0].numbered else variables
        samples = samples_dataset(X, labels, intervened, coordinate, options.notes)
        if store is None:
            return samples
        # Other machines cannot see the spool.
        saved = save_samples(samples, store, fingerprint, scheduler="threads" if spool.folder else None)
    except BaseException:
        spool.clear()
        raise
    spool.clear()
    return saved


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
