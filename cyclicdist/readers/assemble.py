"""One pass over the blocks to check and count them, and the lazy samples that follow from it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from cyclicdist.core.arrays import Bools
from cyclicdist.core.seeds import derive_seed
from cyclicdist.errors import InputError
from cyclicdist.readers.cleaning import Cleaner, Survey
from cyclicdist.readers.options import Options, counted, listing
from cyclicdist.readers.spool import Spool
from cyclicdist.readers.table import Block, Table


def assemble(
    tables: list[Table], positions: list[list[int]], cleaner: Cleaner, spool: Spool, options: Options
) -> tuple[da.Array, da.Array, Bools, str]:
    """The (n, p) samples, their (n,) experiments, the (E, p) targets, and a fingerprint of all three."""
    blocks, pending = zip(*_surveyed(tables, positions, cleaner, spool), strict=True)
    surveys = _computed(pending)
    _report_dropped(surveys, options)
    experiments = sorted({experiment for survey in surveys for experiment in survey.experiments.values()})
    number = {experiment: e for e, experiment in enumerate(experiments)}
    p = len(cleaner.names)
    intervened = np.zeros((len(experiments), p), dtype=bool)
    for e, (_, targets) in enumerate(experiments):
        intervened[e, list(targets)] = True

    values, labels, identity = [], [], []
    for block, survey in zip(blocks, surveys, strict=True):
        if survey.size:
            numbers = {code: number[experiment] for code, experiment in survey.experiments.items()}
            cleaned = dask.delayed(partial(cleaner.clean, numbers=numbers), name="clean")(block)
            values.append(da.from_delayed(cleaned[0], (survey.size, p), np.float64))
            labels.append(da.from_delayed(cleaned[1], (survey.size,), np.int64))
            identity.append((survey.digest, numbers))
    fingerprint = f"{derive_seed(identity, experiments, cleaner.names):x}"
    return da.concatenate(values), da.concatenate(labels), intervened, fingerprint


def _surveyed(
    tables: list[Table], positions: list[list[int]], cleaner: Cleaner, spool: Spool
) -> Iterator[tuple[Delayed, Survey | Delayed]]:
    """Each block, lazily, with its survey. That of a Dask array's block is left to run where the block is."""
    survey_there = dask.delayed(partial(_survey_or_error, cleaner), name="survey")
    for table, chosen in zip(tables, positions, strict=True):
        block = None
        for block in table.blocks(chosen):
            if isinstance(block.values, Delayed):
                fill = dask.delayed(partial(replace, replace(block, values=None, codes=None)), name="block")
                lazy = fill(values=block.values, codes=block.codes)
                yield lazy, survey_there(lazy)
            else:
                survey = cleaner.survey(block)
                yield spool.keep(block, table.on_disk), survey
        if block is None:
            raise InputError(f"{table.origin} has no rows of data.")


def _survey_or_error(cleaner: Cleaner, block: Block) -> Survey | InputError:
    """An error comes back as a value, so that the first in the data is the one reported."""
    try:
        return cleaner.survey(block)
    except InputError as error:
        return error


def _computed(pending: tuple[Any, ...]) -> list[Survey]:
    surveys = list(dask.compute(*pending, traverse=False))
    for survey in surveys:
        if isinstance(survey, InputError):
            raise survey
    return surveys


def _report_dropped(surveys: list[Survey], options: Options) -> None:
    incomplete = sum(survey.incomplete for survey in surveys)
    outside = sum((survey.outside for survey in surveys), Counter[str]())
    sentences = []
    if incomplete:
        sentences.append(f"Dropped {counted(incomplete, 'row')} with missing or infinite values.")
    if outside:
        sentences.append(
            f"Dropped {counted(outside.total(), 'row')} with targets that are not among the variables: "
            f"{listing(list(outside))}."
        )
    if not any(survey.size for survey in surveys):
        raise InputError(
            " ".join([*sentences, "No rows are left. Look for an empty column, or check the targets."])
        )
    for sentence in sentences:
        options.note(sentence)
