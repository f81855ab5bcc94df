"""`from_responses`: effects and errors that another tool has estimated."""

import re
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.errors import InputError, check_integer
from cyclicdist.readers.account import are_replicates, better_reading
from cyclicdist.readers.effect_errors import cut_off, standard_errors
from cyclicdist.readers.effect_table import ROW_NAMES, SYMBOLS, read_effects
from cyclicdist.readers.files import names_file
from cyclicdist.readers.labels.guides import guide_targets_from
from cyclicdist.readers.labels.targets import TargetReader, TargetSet
from cyclicdist.readers.names import distinct_names, find_heading, renamed, tidy
from cyclicdist.readers.numbers import MISSING
from cyclicdist.readers.options import FileOptions, GuideTargets
from cyclicdist.readers.sheet import read_sheet
from cyclicdist.readers.transforms.top import FAMILY_ERROR, top_columns
from cyclicdist.samples.statistics import variable_labels, without_direction
from cyclicdist.wording import counted, listing, option, when

_VERSUS = re.compile(r"(?<![a-z\d])(vs|versus)(?![a-z\d])", re.IGNORECASE)


def from_responses(
    table: Any,
    *,
    guide_targets: Any = None,
    var_names: Any = None,
    top: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> xr.Dataset:
    """Effects that were estimated already, as data for `fit`.

    In a table that was cut to its significant or large effects, an absent pair counts as 0, and in any other
    as unknown.

    Parameters
    ----------
    table : pandas.DataFrame, path, or a list or mapping of those
        A row for each target and variable, with the columns `target`, `variable`, `shift` and
        `standard_error`, as `responses` gives them, and perhaps `guide`. Those of DESeq2, limma, edgeR,
        sceptre, Seurat and Scanpy do as well. A path is a text file, a workbook, Parquet, or a folder of
        them. With a table for each target, the target is its file's name, its sheet's or its key.
    guide_targets : str, path, mapping or DataFrame, optional
        As in `read`: a pattern or a table that gives the target in each label.
    var_names : str, path, mapping or DataFrame, optional
        The column that names the variables, or a table from their ids to their names.
    top : int, optional
        Use the targets and this many further variables: those that respond, and then the most precise.
    sheet, encoding, decimal : str, optional
        As in `read`.

    Returns
    -------
    xarray.Dataset
        `shift` and `standard_error` (experiment, variable), NaN where they are not known, with the
        coordinates `intervened`, `target` and perhaps `guide`. A target need not be a variable.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> table = pd.DataFrame({"target": list("AABB"), "gene": list("ABAB"), "logFC": [-2, -1, 0.02, -2]})
    >>> fit = cd.fit(from_responses(table.assign(t=table["logFC"] / 0.05)))
    >>> cd.edges(fit, fdr=0.1)[["cause", "effect", "weight"]].round(1).values.tolist()
    [['A', 'B', 0.5]]
    """
    column = var_names if isinstance(var_names, str) and not names_file(var_names) else None
    options, notes = FileOptions(sheet=sheet, encoding=encoding, decimal=decimal), list[str]()
    effects, naming = read_effects(table, options, column, notes)
    effects = effects[(effects[naming] != "").any(axis=1)]  # and not a row of units or totals
    pairs = pd.MultiIndex.from_arrays([effects["target"], effects.get("guide", effects["target"])])
    numbers, experiments = pairs.factorize()
    effects, ids = _identified(effects.assign(experiment=numbers), naming, notes)
    effects["standard_error"] = standard_errors(effects, notes)

    labels, guides = (experiments.get_level_values(level).tolist() for level in (0, 1))
    namings = [effects[name].groupby(effects["variable"]).first() for name in naming]
    if var_names is not None:
        namings = [namings[0] if column else _looked_up(ids, var_names, encoding)]
    of_guides = None if guide_targets is None else guide_targets_from(guide_targets, encoding)
    is_contrast = effects["is_contrast"].all() or all(map(_VERSUS.search, labels))
    names, targets = _named(ids, namings, labels, is_contrast, of_guides, notes)

    variables = pd.Index(names, object)
    intervened = np.array([variables.isin(own.columns) for own in targets])
    shifts, errors = _as_matrices(effects, intervened, notes)
    dims = "experiment", "variable"
    coords: dict[str, Any] = {
        "experiment": np.arange(len(labels)),
        "variable": variable_labels(names, len(names)),
        "intervened": (dims, intervened),
        "target": ("experiment", np.array(["+".join(own.all) for own in targets], object)),
        "target_count": ("experiment", [len(own.all) for own in targets]),
    }
    if "guide" in effects or of_guides:
        coords["guide"] = "experiment", np.array(guides, object)
    found = xr.Dataset({"shift": (dims, shifts), "standard_error": (dims, errors)}, coords)
    known = np.isfinite(shifts + errors)
    if (kept := known.any(axis=0)).sum() < 2:
        raise InputError("The table has known effects on fewer than two variables.")
    if lost := int((~kept).sum()):
        notes.append(f"Left out {counted(lost, 'variable')} with no effect that is known.")
    if unknown := int((~known[:, kept]).sum()):
        total = known[:, kept].size
        notes.append(f"{unknown:,} of {total:,} effects are absent, and count as unknown, not as zero.")
    found = found.isel(variable=kept)
    return (found if top is None else _top(found, top, notes)).assign_attrs(notes=[*dict.fromkeys(notes)])


def _identified(effects: pd.DataFrame, naming: list[str], notes: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """With each row's `variable` as a number, and the ids that are so numbered.

    Those are in the first column of `naming` that tells all the variables apart, as symbols often do not.
    """
    for name in naming:
        effects[name] = effects[name].mask(effects[name].isin([*MISSING, "NA", "#N/A", "NaN", "None"]), "")
    if ROW_NAMES in naming and effects["experiment"].any() and effects[ROW_NAMES].is_unique:
        naming.remove(ROW_NAMES)
    if not naming:
        raise InputError(
            "No gene is shared between targets: every row has its own name. R's rbind does that, making a "
            "second ATF4 into ATF41. Put the names in a column called 'gene' before joining the tables."
        )
    unclear = {name: effects.duplicated(["experiment", name]) | (effects[name] == "") for name in naming}
    key = min(naming, key=lambda name: unclear[name].sum())
    if (lost := effects[key].isin(effects[key][unclear[key]])).mean() >= 0.5:
        target, variable = effects.loc[unclear[key].idxmax(), ["target", key]]
        raise InputError(
            f"The table gives the effect of {target!r} on {variable!r} twice. Name replicates in a column "
            "called 'guide'. If they are other conditions, fit each on its own."
        )
    if lost.any():
        notes.append(
            f"Left out {counted(int(lost.sum()), 'effect')} on variables that have no name or share one: "
            f"{listing([*effects[key][lost].unique()])}. To keep them, add a column called 'gene_id'."
        )
    numbers, ids = pd.factorize(effects[key][~lost])
    return effects[~lost].assign(variable=numbers), ids.tolist()


def _looked_up(ids: list[str], given: Any, encoding: str | None) -> pd.Series:
    """The `ids`' names, in a table of the two. An Ensembl id may have its version in only one of them."""
    given = given.to_dict() if isinstance(given, pd.Series) else given
    sheet = read_sheet(given, SYMBOLS, "The table of names", encoding)
    wanted = pd.Series(map(_unversioned, ids))
    columns = {name: pd.Series(column.map(_unversioned)) for name, column in sheet.columns.items()}
    key = max(columns, key=lambda name: wanted.isin(columns[name]).sum(), default="")
    if not columns or not wanted.isin(columns[key]).any():
        raise InputError(f"{sheet.origin} lists none of the variables, such as {listing(ids[:3])}.")
    symbols = find_heading(columns.keys() - {key}, SYMBOLS)
    key, symbols = sheet.pair(key, symbols, "a column called 'gene_id' and one called 'symbol'")
    return wanted.map(columns[symbols].mask(columns[symbols] == "NA", "").groupby(columns[key]).first())


def _unversioned(cell: Any) -> str:
    return re.sub(r"(?<=\d{11})\.\d+$", "", tidy(cell))


def _named(
    ids: list[str],
    namings: list[pd.Series],
    labels: list[str],
    is_contrast: bool,
    of_guides: GuideTargets | None,
    notes: list[str],
) -> tuple[list[Any], list[TargetSet]]:
    """The variables' names, by that of the `namings` which has the most targets, and each label's targets."""
    labels = [without_direction(label) for label in labels]
    readings, best = [labels, _unwrapped(labels)] if is_contrast and not of_guides else [labels], []
    for cells in namings:
        names, repeats = distinct_names(renamed(ids, cells))
        reader = TargetReader(names, (), of_guides)
        for texts in readings:
            targets = [*map(reader.named, texts)]
            best.append((sum(bool(own.columns) for own in targets), names, repeats, reader, texts, targets))
    measured, names, repeats, reader, texts, targets = max(best, key=lambda own: own[0])
    notes += repeats + when("" in labels, "Rows with no target were taken for controls.")
    if texts != labels:
        notes.append(f"Labels such as {labels[0]!r} were read as the target {texts[0]!r}.")
    if unmeasured := sorted({name for own in targets for name in own.unknown}):
        notes.append(f"These targets are not among the variables: {listing(unmeasured)}.")
    if not measured:
        other, advice, _ = better_reading(reader, texts, {})
        if are_replicates(other, texts):
            raise InputError(f"No target is a variable. {' '.join(advice)}")
        notes += advice or [
            f"If the variables go by their ids, give a table of their names to {option('var_names')}."
        ]
    return names, targets


def _unwrapped(labels: list[str]) -> list[str]:
    """Without the words that all of them begin or end with, as in condition_ATF4_vs_NT."""
    words = [re.split(r"([-_. ]+)", label) for label in labels]
    if len(set(labels)) == 1:
        return [_VERSUS.split(label)[0].rstrip("-_. ") or label for label in labels]
    ends = (zip(*(own[::way] for own in words), strict=False) for way in (1, -1))
    first, last = (len([*takewhile(lambda same: len(set(same)) == 1, end)]) // 2 * 2 for end in ends)
    return ["".join(own[first : len(own) - last]) or label for own, label in zip(words, labels, strict=True)]


def _as_matrices(effects: pd.DataFrame, intervened: Bools, notes: list[str]) -> Floats:
    """(2, experiments, variables): the shifts and their errors."""
    values, at = np.full((2, *intervened.shape), np.nan), (effects["experiment"], effects["variable"])
    if (least := cut_off(effects, intervened.size)) is not None:
        if not (effects["shift"] < 0).any() and not intervened[at].any():
            raise InputError(
                "The table was cut to the effects that are rises, so what falls is not known. Make it "
                "again with both signs: in Seurat, only.pos = FALSE."
            )
        # An absent effect is within about two errors of 0, whether it was cut for its p-value or its size.
        usual = effects["standard_error"].groupby(at[1]).median().to_numpy()
        scale = (effects["standard_error"] / usual[at[1]]).groupby(at[0]).median()
        scale = scale.reindex(range(len(intervened)))
        absent = intervened.size - len(effects)
        values[0], values[1] = 0, np.maximum(np.outer(np.fmax(scale, 1), usual), least / 2)
        notes.append(
            f"The table lists only significant or large effects. The other {absent:,} count "
            "as 0, with the usual error of their variable and target."
        )
    values[:, *at] = effects[["shift", "standard_error"]].to_numpy().T
    return np.where(np.isfinite(values).all(axis=0), values, np.nan)


def _top(found: xr.Dataset, top: int, notes: list[str]) -> xr.Dataset:
    """A variable is chosen for its shift only if that is beyond chance, by Bonferroni's rule."""
    check_integer("top", top, 0)
    z = abs(found["shift"] / found["standard_error"]).max("experiment").values
    z[z < -ndtri(FAMILY_ERROR / 2 / found["shift"].size)] = 0
    errors, targeted = found["standard_error"].median("experiment"), found["intervened"].any("experiment")
    kept, note = top_columns(targeted.values, z, errors.values, top, "the smallest errors")
    notes.append(note)
    return found.isel(variable=kept).assign_attrs(candidates=len(z))
