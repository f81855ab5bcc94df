"""The account of the rows that the notes give: which were dropped, and which are the controls."""

from collections import Counter
from collections.abc import Collection, Iterable

from cyclicdist.errors import nearest
from cyclicdist.readers.labels.register import Entry, Register
from cyclicdist.readers.labels.unknown import CONTROL_LIKE, better_reading
from cyclicdist.readers.options import Options, counted, listing, option
from cyclicdist.readers.table import Table

CONTROLS_NOTE = "Controls: "


def dropped_rows(register: Register, variables: Collection[str]) -> list[str]:
    """A sentence for each reason why the first pass left rows out."""
    unwanted = [
        entry for entry in register.entries if entry.seen and not register.is_wanted(entry, variables)
    ]
    unlabelled = [entry for entry in unwanted if entry.unlabelled and register.treatment.drop_unlabelled]
    outside = [entry for entry in unwanted if not (entry.unlabelled and register.treatment.drop_unlabelled)]
    sentences = []
    if incomplete := sum(entry.seen - entry.kept for entry in register.entries) - _seen(unwanted):
        sentences.append(f"Dropped {counted(incomplete, 'row')} with missing or infinite values.")
    if outside:
        sentences.append(
            f"Dropped {counted(_seen(outside), 'row')} with targets that are not among the variables: "
            f"{listing(list({entry.text: None for entry in outside}))}."
        )
    if unlabelled:
        sentences.append(f"Dropped {counted(_seen(unlabelled), 'row')} with no label.")
    return sentences


def note_unmeasured(register: Register, variables: Collection[str], table: Table, options: Options) -> None:
    """Name the targets that are not variables, and say if some other reading would find them."""
    kept = [entry for entry in register.entries if entry.kept]
    if outside := [entry for entry in kept if any(name not in variables for name in entry.targets)]:
        names = list({name: None for entry in outside for name in entry.targets if name not in variables})
        options.note(
            f"Kept {counted(sum(entry.kept for entry in outside), 'row')} with targets that are not among "
            f"the variables: {listing(names)}. They are not controls."
        )
    unknown = [
        entry for entry in register.entries if entry.seen and entry.named.unknown and not entry.unlabelled
    ]
    names = list({name: None for entry in unknown for name in entry.named.unknown})
    if controls := [name for name in names if CONTROL_LIKE.search(name)]:
        options.note(f"If {listing(controls)} means no intervention, give it to {option('control')}.")
    if names and (advice := better_reading(register.reader, unknown, table)[1]):
        options.note(" ".join(advice))
    elif len(names) <= 3:
        targeted = {name for entry in kept for name in entry.named.columns}
        for name in names:
            if hint := nearest(name, targeted):
                options.note(f"The target {name!r} is not a column.{hint}")


def note_controls(register: Register, options: Options) -> None:
    """Controls anchor every shift, so they are always counted, by label."""
    kept = [entry for entry in register.entries if entry.kept]
    controls = [entry for entry in kept if not entry.targets]
    for entry in kept:
        column = next(filter(None, map(register.reader.lookalike, (entry.label, *entry.named.columns))), None)
        if column is not None and not entry.targets:
            options.note(f"The label {entry.text!r} was taken to mean a control, not the column {column!r}.")
        elif column is not None and not controls:
            options.note(
                f"The label {entry.text!r} was taken to mean the column {column!r}. "
                f"If it means no intervention, give it to {option('control')}."
            )
    unlabelled = sum(entry.kept for entry in controls if entry.unlabelled)
    if unlabelled and not all(entry.unlabelled for entry in controls):
        options.note(
            f"{counted(unlabelled, 'row')} with an empty or missing label joined the controls, though others "
            "are labelled as controls. If their targets are just not known, as for a cell with no guide or a "
            f"spreadsheet's error such as #N/A, leave them out with {option('drop_unlabelled')}."
        )
    by_label = Counter[str]()
    for entry in controls:
        by_label[entry.text] += entry.kept
    parts = [
        f"{rows:,} labelled {label!r}" if label else f"{rows:,} with an empty label"
        for label, rows in by_label.most_common(4)
    ]
    parts += [f"the rest under {counted(len(by_label) - 4, 'more label')}"] * (len(by_label) > 4)
    total = f"{by_label.total():,} of {counted(sum(entry.kept for entry in kept), 'row')}"
    options.note(f"{CONTROLS_NOTE}{total} ({', '.join(parts)})." if controls else f"{CONTROLS_NOTE}none.")


def _seen(entries: Iterable[Entry]) -> int:
    return sum(entry.seen for entry in entries)
