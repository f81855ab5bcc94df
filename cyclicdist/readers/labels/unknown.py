"""Why some targets are not variables, and what would read them. It is offered, and never assumed."""

import re
from collections.abc import Sequence

from cyclicdist.errors import nearest
from cyclicdist.readers.labels.guides import COMMON_PATTERNS, by_pattern
from cyclicdist.readers.labels.register import Entry, Register
from cyclicdist.readers.options import listing, option
from cyclicdist.readers.refusal import Faults
from cyclicdist.readers.table import Table
from cyclicdist.readers.targets import TargetReader

CONTROL_LIKE = re.compile(
    r"non?[-_ ]?(target|site|gene)|^(sg)?(ntc?|neg)([^a-z]|g\d|$)|ctrl|control|scrambl|safe|intergenic"
    r"|^(dmso|vehicle|untreated|mock|wt|wild[-_ ]?type)$",
    re.IGNORECASE,
)


def explain_unknown(register: Register, table: Table, faults: Faults) -> None:
    """Add the fault of unknown targets, if there are any and the user has not said what to do with them."""
    treatment = register.treatment
    unknown = [
        e
        for e in register.entries
        if e.seen and e.named.unknown and not (e.unlabelled and treatment.drop_unlabelled)
    ]
    if not unknown or treatment.drop_unknown or treatment.keep_unknown:
        return
    names = list(dict.fromkeys(name for entry in unknown for name in entry.named.unknown))
    hint = nearest(names[0], [*register.reader.header, "control"])
    sentences = [f"{unknown[0].place}: the target {names[0][:60]!r} is not a variable.{hint}"]
    if len(names) > 1:
        sentences.append(f"Nor {'is' if len(names) == 2 else 'are'} {listing(names[1:])}.")
    if table.numbered and not any(entry.named.columns for entry in register.entries):
        sentences.append(
            f"{table.origin} does not name its variables: give their names with {option('names')}."
        )
        faults.add("unknown", " ".join(sentences))
        return
    remedies: dict[str, object] = {}
    if any(entry.unlabelled for entry in unknown):
        remedies["drop_unlabelled"] = True
        sentences.append(
            f"Rows whose targets are not known can be left out with {option('drop_unlabelled')}."
        )
    reader, advice, reading = better_reading(register.reader, unknown, table)
    sentences += advice
    remedies |= reading
    left = [(entry, reader.named(entry.label).unknown) for entry in unknown if not entry.unlabelled]
    doubtful = (name for _, names in left for name in names)
    controls = sorted({name for name in doubtful if CONTROL_LIKE.search(name)})
    # A pattern may cut a control's name, such as NO_SITE_1, into pieces that say nothing.
    cut = (entry for entry, names in left if names and not any(map(CONTROL_LIKE.search, names)))
    controls += sorted({entry.text for entry in cut if reading and CONTROL_LIKE.search(entry.text)})
    if controls:
        remedies["control"] = patterns = _covering(controls)
        sentences.append(f"If {listing(patterns)} means no intervention, give it to {option('control')}.")
        reader = TargetReader(reader.header, [*reader.control, *patterns], reader.guide_targets)
    else:
        sentences.append(f"If a label means no intervention, give it to {option('control')}.")
    if any(reader.named(entry.label).unknown for entry, _ in left):
        remedies["keep_unknown"] = True
        sentences.append(
            f"To keep the rows of targets that were not measured, use {option('keep_unknown')}, "
            f"and to leave them out, {option('drop_unknown')}."
        )
    faults.add("unknown", " ".join(sentences), **remedies)


def better_reading(
    reader: TargetReader, unknown: Sequence[Entry], table: Table
) -> tuple[TargetReader, list[str], dict[str, str]]:
    """The reader that makes most of the `unknown` labels into variables, with its advice and its options."""
    labels = list({entry.label: None for entry in unknown})[:500]
    headers = [(None, reader.header), *table.other_names().items()]
    patterns = [None, *COMMON_PATTERNS] if reader.guide_targets is None else [None]
    best, most = (reader, None, None), len(labels) // 5
    for pattern in patterns:
        for column, header in headers:
            guide_targets = by_pattern(re.compile(pattern)) if pattern else reader.guide_targets
            other = TargetReader(header, reader.control, guide_targets)
            readings = map(other.named, labels)
            found = sum(len(columns) for columns, rest in readings if all(map(CONTROL_LIKE.search, rest)))
            if found > most:
                best, most = (other, column, pattern), found  # type: ignore[assignment]
    reader, column, pattern = best
    advice, options = list[str](), dict[str, str]()
    if column is not None:
        options["var_names"] = column
        advice.append(
            f"The column {column!r} of var names the targets: "
            f"name the variables by it, with {option('var_names')}."
        )
    if pattern is not None:
        options["guide_targets"] = pattern
        example = next(label for label in labels if reader.named(label).columns)
        advice.append(
            f"The labels look like names of guides: give {option('guide_targets')} the pattern '{pattern}', "
            f"which reads {example!r} as {'+'.join(reader.named(example).columns)}, or a table of guides."
        )
    return reader, advice, options


def _covering(labels: list[str]) -> list[str]:
    """Few patterns for the `labels`: those that differ only from their first digit on share one."""
    families: dict[str, list[str]] = {}
    for label in dict.fromkeys(labels):
        families.setdefault(re.split(r"\d", label)[0], []).append(label)
    return [
        pattern
        for stem, family in families.items()
        for pattern in ([f"{stem}*"] if len(family) > 1 and len(stem) > 1 else family)
    ]
