"""What the user is told about the labels: the account that ends the notes, and advice on unknown targets.

Another way to read the labels is offered, and never assumed.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import compress, filterfalse
from typing import Any

import numpy as np

from cyclicdist.errors import InputError, nearest
from cyclicdist.readers.labels.guides import COMMON_PATTERNS, by_pattern
from cyclicdist.readers.labels.targets import TargetReader
from cyclicdist.readers.names import counts_rows, renamed
from cyclicdist.readers.options import Refusal
from cyclicdist.readers.selection import Selection
from cyclicdist.readers.table import DataTable
from cyclicdist.wording import counted, listing, option, when

CONTROL_LIKE = re.compile(
    r"non?[-_ ]?(target|site|gene)|^(sg)?(ntc?|neg)([-_. ]|g?\d+([^a-z\d]|$)|$)|ctrl|control|scrambl|safe"
    r"|intergenic|^(dmso|vehicle|untreated|mock|wt|wild[-_ ]?type)$",
    re.IGNORECASE,
)


def account(selection: Selection) -> tuple[list[str], list[str]]:
    """The notes, and those of them that only count rows. Both end with the count of the controls."""
    labels, assignment, notes, kept = selection.labels, selection.assignment, [], []
    noun, sizes = "guide" if labels.named else "target", labels.set_rows(selection.kept)
    if labels.judged and (several := int(sizes @ (np.diff(assignment.members.indptr) > 1))):
        notes.append(
            f"Guides: {several:,} of {counted(selection.n, 'row')} carry several {noun}s, as if by chance. "
            f"Each {noun} is an experiment, and a regression tells their effects apart."
        )
    if assignment.inseparable:
        notes.append(
            f"Guides: those of {listing(assignment.inseparable)} are never seen apart, so each such set is "
            "one experiment, and its effects are not those of any one target."
        )
    unmeasured = assignment.labels["unmeasured"]
    if rows := int(sizes @ (assignment.members @ (unmeasured != "") > 0)):
        kept.append(
            f"Kept {counted(rows, 'row')} with targets that are not among the variables: "
            f"{listing(list(dict.fromkeys(filter(None, unmeasured))))}. They are not controls."
        )
    controls = _controls(selection)
    return [*notes, *kept, *controls], [*kept, controls[-1]]


def _controls(selection: Selection) -> list[str]:
    """Notes on labels that may be misread as controls, and last the count of the controls, by label."""
    labels, reader, notes = selection.labels, selection.labels.reader, []
    rows = labels.guide_rows(selection.kept)
    targeting = np.array([bool(guide.targets.all) for guide in labels.guides])
    guides = [guide for guide, count in zip(labels.guides, rows, strict=True) if count]
    controls = [guide for guide in guides if not guide.targets.all]
    for guide in controls:
        if column := reader.lookalike(guide.label):
            notes.append(f"The label {guide.label!r} was taken to mean a control, not the column {column!r}.")
    if spared := [g.label for g in guides if g.targets.all and reader.fits_pattern(g.label) and g.name]:
        notes.append(f"Though they fit {option('control')}, {listing(spared)} target a measured gene.")
    pure = selection.kept & ~labels.carrying(targeting)
    by_label, unlabelled = Counter[str](), 0
    # A row with two control guides counts under the first.
    firsts = np.bincount(labels.carries.indices[labels.carries.indptr[:-1]], labels.set_rows(pure), len(rows))
    for guide, count in zip(labels.guides, firsts.astype(int).tolist(), strict=True):
        by_label += {guide.label: count} if count else {}
        unlabelled += count * guide.unlabelled
    if 0 < unlabelled < by_label.total():
        notes.append(
            f"{counted(unlabelled, 'row')} with an empty or missing label joined the controls, though others "
            "are labelled as controls. If their targets are just not known, as for a cell with no guide or a "
            f"spreadsheet's error such as #N/A, leave them out with {option('drop_unlabelled')}."
        )
    commonest = by_label.most_common(4)
    parts = [f"{n:,} labelled {text!r}" if text else f"{n:,} with an empty label" for text, n in commonest]
    parts += when(len(by_label) > 4, f"the rest under {counted(len(by_label) - 4, 'more label')}")
    total = f"{by_label.total():,} of {counted(selection.n, 'row')}" + f" ({', '.join(parts)})" * bool(parts)
    if beside := int((selection.kept & ~pure & labels.carrying(~targeting)).sum()):
        total += f", and {beside:,} more with a control guide beside another"
    return [*notes, f"Controls: {total if controls else 'none'}."]


def check_controls(selection: Selection) -> None:
    """Refuses data with no controls but with a label that may mean them, unless `control` was given."""
    labels = selection.labels
    guides = list(compress(labels.guides, labels.guide_rows(selection.kept)))
    if selection.options.control or not all(guide.targets.all for guide in guides):
        return
    names = {name for guide in guides for name in guide.targets.unknown if CONTROL_LIKE.search(name)}
    names |= {guide.label for guide in guides if labels.reader.lookalike(guide.label)}
    if patterns := _covering(names, [guide.label for guide in guides if guide.label not in names]):
        raise Refusal(
            f"No row is a control, and {listing(patterns)} would be taken for a target. If it means no "
            f"intervention, give it to {option('control')}. If nothing does, give that an empty label, ''.",
            control=patterns,
        )


def check_targets(selection: Selection) -> Selection:
    """Refuses targets that are not variables, with advice. If the options allow them, the advice is noted."""
    labels, options, table = selection.labels, selection.options, selection.table
    marked = (labels.guide_rows(selection.kept) > 0) & [bool(own.targets.unknown) for own in labels.guides]
    if not (unknown := list(compress(labels.guides, marked))):
        return selection
    names = list(dict.fromkeys(name for guide in unknown for name in guide.targets.unknown))
    texts, everyone = [guide.label for guide in unknown], [guide.label for guide in labels.guides]
    reader, advice, remedies = better_reading(labels.reader, texts, _other_headers(table))
    are_codes = len(everyone) > 2 and counts_rows(sorted(everyone, key=lambda text: (len(text), text)))
    # No target may be found only because variables go by their ids, or because labels are guides or codes.
    misread = "var_names" in remedies or are_replicates(reader, texts) or (are_codes and not options.control)
    misread = misread and not (labels.targeted or labels.named or options.file.var_names)
    if patterns := _control_patterns(reader, texts, everyone, cut=bool(remedies)):
        remedies["control"] = patterns
        advice.append(f"If {listing(patterns)} means no intervention, give it to {option('control')}.")
    if (options.drop_unknown or options.keep_unknown) and not misread:
        hints = {name: nearest(name, labels.targeted) for name in names if len(names) <= 3}
        misspelt = [f"The target {name!r} is not a column.{hint}" for name, hint in hints.items() if hint]
        return selection.changed(*advice, *misspelt)

    if are_codes and not labels.targeted:
        raise InputError(
            "The labels are only numbers. They may be the codes of a factor whose levels were lost, as "
            "SeuratDisk leaves them. Save the column as text (as.character in R), or give "
            f"{option('guide_targets')} a table from each code to its target."
        )
    first = labels.carrying(np.arange(len(marked)) == marked.argmax()) & selection.kept
    place = selection.matrix.place(int(first.argmax()))
    hint = nearest(names[0], [*labels.reader.header, "control"])
    cause = f"{place}: the target {names[0][:60]!r} is not a variable.{hint}"
    cause += f" Nor {'is' if len(names) == 2 else 'are'} {listing(names[1:])}." * (len(names) > 1)
    if table.numbered and not labels.targeted:
        raise InputError(f"{cause} {table.origin} does not name its variables: give {option('names')}.")
    if any(guide.unlabelled for guide in unknown):
        remedies["drop_unlabelled"] = True
        advice.append(f"Rows with no known target can be left out with {option('drop_unlabelled')}.")
    reader = TargetReader(reader.header, [*reader.control, *patterns], reader.guide_targets)
    if any(reader.named(guide.label).unknown for guide in unknown if not guide.unlabelled):
        remedies["keep_unknown"] = True
        advice.append(
            f"Keep the rows of targets that were not measured with {option('keep_unknown')}, or drop them "
            f"with {option('drop_unknown')}. Give any other label for no intervention to {option('control')}."
        )
    raise Refusal(" ".join([cause, *advice]), **remedies)


def _control_patterns(reader: TargetReader, unknown: list[str], everyone: list[str], cut: bool) -> list[str]:
    """For those `unknown` labels that look like controls, but for no other label or target of `everyone`."""
    controls = set[str]()
    for label, names in ((label, reader.named(label).unknown) for label in unknown):
        # A pattern may `cut` a control's name, such as NO_SITE_1, into pieces that say nothing.
        whole = when(names and cut and CONTROL_LIKE.search(label), label)
        controls.update([*filter(CONTROL_LIKE.search, names)] or whole)
    others = {text for label in everyone if controls for text in (label, *reader.named(label).all)}
    return _covering(controls, [*filterfalse(CONTROL_LIKE.search, others)])


def _other_headers(table: DataTable) -> dict[str | None, Sequence[str | None]]:
    """The variables as each column of text in `var` names them."""
    columns = {name: read() for name, read in table.var.items()}
    return {name: renamed(table.header, own) for name, own in columns.items() if own.dtype.kind in "OUST"}


def are_replicates(reader: TargetReader, labels: Sequence[str]) -> bool:
    """Whether several of the `labels` have one target that is a variable, as the names of guides do."""
    genes = [own for label in set(labels) if (own := reader.named(label).columns)]
    return len(set(genes)) < len(genes)


def better_reading(
    reader: TargetReader, labels: Sequence[str], headers: dict[str | None, Sequence[str | None]]
) -> tuple[TargetReader, list[str], dict[str, Any]]:
    """The reader that makes most of the `labels` into variables, with its advice and its options."""
    labels, headers = list(dict.fromkeys(labels))[:500], {None: reader.header} | headers
    best, most, advice, options = reader, len(labels) / 5, list[str](), dict[str, str]()
    for pattern in [None, *COMMON_PATTERNS] if reader.guide_targets is None else [None]:
        guide_targets = by_pattern(re.compile(pattern)) if pattern else reader.guide_targets
        for column, header in headers.items():
            other = TargetReader(header, reader.control, guide_targets)
            readings = map(other.named, labels)
            found = sum(len(columns) for columns, rest in readings if all(map(CONTROL_LIKE.search, rest)))
            if found > most:
                best, most = other, found
                found_by = {"var_names": column, "guide_targets": pattern}
                options = {name: value for name, value in found_by.items() if value}
    if column := options.get("var_names"):
        advice.append(f"The column {column!r} of var names the targets: give it to {option('var_names')}.")
    if pattern := options.get("guide_targets"):
        example = next(label for label in labels if best.named(label).columns)
        advice.append(
            f"The labels look like names of guides: give {option('guide_targets')} the pattern '{pattern}', "
            f"which reads {example!r} as {'+'.join(best.named(example).columns)}, or a table of guides. "
            "The pattern '.+' keeps each label as a target of its own."
        )
    return best, advice, options


def _covering(controls: set[str], others: Sequence[str]) -> list[str]:
    """Few patterns for the `controls`, none of which fits any of the `others`."""
    families: dict[str, list[str]] = {}
    for label in sorted(controls):
        families.setdefault(label.rstrip("0123456789_.-"), []).append(label)
    patterns = []
    for stem, family in families.items():
        stem = stem if re.search(r"\d", stem) else re.split(r"\d", family[0])[0]
        fits = all(label.startswith(stem) for label in family) and len(family) > 1 and len(stem) > 1
        safe = fits and not any(other.casefold().startswith(stem.casefold()) for other in others)
        patterns += [f"{stem}*"] if safe else family
    return patterns
