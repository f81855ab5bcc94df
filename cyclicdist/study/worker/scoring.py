"""Adding the caller's metrics to finished cells, from their records and with no fitting."""

import time
from collections.abc import Collection, Iterator

from cyclicdist.core.model.designs import Design
from cyclicdist.study.folder import records
from cyclicdist.study.folder.catalogue import Catalogue, Pack, write_pack
from cyclicdist.study.folder.records import Label, Record, tabulate
from cyclicdist.study.spec.settings import Context, Setting
from cyclicdist.study.worker.repetition import Repetition
from cyclicdist.study.worker.supervision import Steps, supervise
from cyclicdist.study.worker.task import add_metrics, draw

MOST_PIECES = 32  # into which the rest of a file is cut, when its metrics prove slow


def unscored(
    catalogue: Catalogue, settings: Collection[Setting], metrics: Collection[str]
) -> Iterator[tuple[str, Label, str]]:
    """A file, the label of finished cells of `settings` in it, and a metric that they lack."""
    keys = {setting.key for setting in settings}
    for file, table in catalogue.tables() if metrics else ():
        for label in table.labels:
            if label.status == "done" and label.setting in keys:
                yield from ((file, label, name) for name in metrics if not label.has(name))


def origin(file: str) -> str:
    """The part of its name that a file hands on to those that replace it here."""
    return file.removesuffix(records.SUFFIX).rpartition("-")[2].partition("_")[0]


def score_file(context: Context, designs: dict[Setting, Design], file: str, patience: float) -> list[Pack]:
    """Replace the file by packs. The last has the metrics, and any others what `patience` seconds left."""
    folder, stem = context.folder, f"{origin(file)}_"
    if not (lines := records.whole_lines(folder.read(file) or b"")):
        return []
    parsed = list(map(records.parse, lines))
    scored = supervise(_score(context.storing_nothing(), designs, parsed, lines, time.monotonic() + patience))
    cells, count = zip(lines, parsed, scored, strict=False), len(scored)
    amended = [line if new is old else records.amend(line, new) for line, old, new in cells]
    size = max(count, -(-len(lines) // MOST_PIECES))
    pieces = (lines[start : start + size] for start in range(count, len(lines), size))
    rest = [write_pack(folder, piece, [], None, stem) for piece in pieces]
    return [*rest, write_pack(folder, amended, [file], tabulate(scored), stem)]


def _score(
    context: Context,
    designs: dict[Setting, Design],
    parsed: list[Record],
    lines: list[bytes],
    deadline: float,
) -> Steps[list[Record]]:
    """The records with their metrics, from the first on."""
    settings, metrics = {setting.key: setting for setting in designs}, context.extensions.metrics
    on_data = {
        name for name in metrics if context.extensions.own("metrics", name).asks & {"stats", "samples"}
    }
    scored: list[Record] = []
    repetition = None
    for record, line in zip(parsed, lines, strict=True):
        key, rep, _ = record.cell
        if record.status == "done" and key in settings and (lacking := record.lacking(metrics)):
            if repetition is None or (repetition.setting.key, repetition.rep) != (key, rep):
                if repetition and time.monotonic() > deadline:
                    break
                repetition = Repetition(context, settings[key], rep)
            if not repetition.data and on_data.intersection(lacking):
                yield from draw(repetition, designs[repetition.setting])
            matrices = records.parse_matrices(line, repetition.setting.p)
            # Should a crash leave the old record too, the later one counts.
            later = Record(record.cell, record.status, record.saved + 1e-3, *record[3:])
            record = yield from add_metrics(repetition, later, matrices, lacking)
        scored.append(record)
    return scored
