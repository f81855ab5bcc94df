"""The one pass over the input: labels are registered, values checked, and the rows put aside."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from cyclicdist.errors import InputError
from cyclicdist.progress import progress
from cyclicdist.readers.checks.summary_rows import titled_summaries
from cyclicdist.readers.checks.survey import Checker, Columns, Survey
from cyclicdist.readers.labels.account import dropped_rows
from cyclicdist.readers.labels.register import Entry, Register
from cyclicdist.readers.labels.unknown import explain_unknown
from cyclicdist.readers.options import Options, counted, listing
from cyclicdist.readers.rows import Parts, Rows, in_batches
from cyclicdist.readers.screens.covariates import CovariateReader, Term
from cyclicdist.readers.spool import Spool
from cyclicdist.readers.table import Block, Table
from cyclicdist.readers.transforms import RAW_COUNTS_NOTE, look_like_counts

_VALUES_AFTER_A_FAULT = 5_000_000  # are searched for further causes, so that a refusal stays quick


@dataclass(frozen=True, eq=False)
class Scan:
    """What the first pass found."""

    parts: Parts
    columns: Columns
    terms: list[Term]
    digest: str


class FirstPass:
    """Reads the columns `checker.names`. Rows are kept or not by whether their targets are `variables`."""

    def __init__(
        self, register: Register, checker: Checker, variables: list[str], spool: Spool, options: Options
    ) -> None:
        self._register, self._checker, self._spool, self._options = register, checker, spool, options
        self._variables, self._wanted = set(variables), np.zeros(0, bool)
        self._covariates = [CovariateReader(name, options) for name in options.covariate_columns]
        self._columns = Columns.of(np.empty((0, len(checker.names))))
        self._digest, self._summaries = hashlib.sha256(), list[str]()
        self._folded = {name.casefold() for name in (*register.reader.header, *register.reader.control)}

    def run(self, tables: list[Table], positions: list[list[int]]) -> Scan:
        faults, lazy, sizes = self._options.faults, list[Delayed](), list[int]()
        pending: dict[int, Delayed] = {}
        try:
            for table, block in self._blocks(tables, positions):
                raw = self._raw(block, table.of_cells)
                if isinstance(block.values, Delayed):
                    # A Dask array is checked where its chunks are.
                    fill = dask.delayed(
                        partial(replace, replace(raw, values=None, entries=np.empty(0))), name="rows"
                    )
                    filled = fill(values=raw.values, entries=raw.entries)
                    pending[len(lazy)] = self._lazily(self._checker.survey, filled)[1]
                    lazy.append(self._lazily(self._checker.kept, filled))
                    sizes.append(0)
                else:
                    rows, survey = self._checker.survey(raw, self._wanted)
                    sizes.append(self._add(survey))
                    lazy.append(self._spool.keep(rows, table.on_disk and not faults))
            for i, survey in zip(pending, in_batches(list(pending.values()), False, "Checking"), strict=True):
                sizes[i] = self._add(survey)
        except InputError as error:
            faults.add("stopped", str(error))
        self._refuse_if_faulty(tables)

        sentences = dropped_rows(self._register, self._variables)
        if self._summaries:
            sentences.append(
                f"Left out {counted(len(self._summaries), 'row')} of summaries of the others: "
                f"{listing(list(dict.fromkeys(self._summaries)))}."
            )
        if not self._columns.n:
            advice = "No rows are left. Look for an empty column, or check the targets."
            raise InputError(" ".join([*sentences, advice]))
        for sentence in sentences:
            self._options.note(sentence)
        parts = [part for part, size in zip(lazy, sizes, strict=True) if size]
        terms = [reader.term(self._columns.n) for reader in self._covariates]
        return Scan(
            Parts(parts, list(filter(None, sizes)), not pending),
            self._columns,
            terms,
            self._digest.hexdigest(),
        )

    def _refuse_if_faulty(self, tables: list[Table]) -> None:
        faults, register = self._options.faults, self._register
        for table in tables:
            if faults and table.described is not None and table.length:  # the pass may have stopped early
                block = table.described()
                for number in np.unique(
                    register.number(block)[slice(None) if block.skipped is None else ~block.skipped]
                ):
                    register.entries[number].seen += 1
        explain_unknown(register, tables[0], faults)
        if faults and not register.treatment.rescales and self._columns.n and look_like_counts(self._columns):
            faults.add("counts", RAW_COUNTS_NOTE, counts=True)
        faults.refuse()

    def _blocks(self, tables: list[Table], positions: list[list[int]]) -> Iterator[tuple[Table, Block]]:
        lengths, budget = [table.length or 0 for table in tables], _VALUES_AFTER_A_FAULT
        with progress("Reading", sum(lengths) if all(lengths) else None) as advance:
            for table, chosen in zip(tables, positions, strict=True):
                block = None
                for block in table.blocks(chosen):
                    yield table, block
                    advance(len(block.rows))
                    if self._options.faults and not isinstance(block.values, Delayed):
                        budget -= block.values.size
                    if budget < 0:
                        return
                if block is None:
                    raise InputError(f"{table.origin} has no rows of data.")

    def _raw(self, block: Block, of_cells: bool) -> Rows:
        entries = self._register.number(block)
        if block.skipped is not None:
            entries[block.skipped] = -1
        if not (of_cells or isinstance(entries, Delayed)):
            for i, title in titled_summaries(block, self._folded).items():
                entries[i] = -1
                self._summaries.append(title)
        if new := self._register.entries[len(self._wanted) :]:
            wanted = [
                self._register.is_wanted(entry, self._variables) or self._refused(entry) for entry in new
            ]
            self._wanted = np.append(self._wanted, wanted)
        covariates = np.empty((len(block.rows), len(self._covariates)), complex)
        for i, reader in enumerate(self._covariates):
            covariates[:, i] = reader.read(block)
        return Rows(block.origin, block.rows, block.values, entries, covariates)

    def _refused(self, entry: Entry) -> bool:
        """Such rows are checked all the same, for the faults that would come next."""
        treatment = self._register.treatment
        dropped = treatment.drop_unknown or (entry.unlabelled and treatment.drop_unlabelled)
        return bool(entry.named.unknown) and not dropped

    def _lazily(self, method: Callable[..., Any], rows: Delayed) -> Any:
        return dask.delayed(partial(method, wanted=self._wanted), name="check")(rows)

    def _add(self, survey: Survey) -> int:
        for kind, sentence, remedies in survey.faults:
            self._options.faults.add(kind, sentence, **remedies)
        entries = self._register.entries
        for number, count in np.transpose(survey.seen).tolist():
            entries[number].seen += count
        for number, count in np.transpose(survey.kept).tolist():
            entries[number].kept += count
        self._columns += survey.columns
        self._digest.update(survey.digest.encode())
        return survey.columns.n
