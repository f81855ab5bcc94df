"""The ways in which a simulated screen leaves the model, and the scenario names that ask for them.

A name is "screen", followed by any departures: "screen+soft+hidden", or "screen+drift=0.05" with a strength.
"""

from dataclasses import dataclass
from math import inf

from cyclicdist.errors import InputError, check_choice

SCREEN = "screen"
USUAL_DEPTH = 2.0


@dataclass(frozen=True)
class Departures:
    """Sizes are in spreads: a variable's spread is its standard deviation among untouched cells."""

    depth: float | None = None  # how far the average guide lowers its target; else a pilot's, or USUAL_DEPTH
    soft: float = 0.0  # the share of its causes' influence that a target keeps
    hidden: float = 0.0  # the number of confounders, each of which reaches every variable
    measured: float = 0.0  # measurement error, which does not reach a variable's effects
    plates: float = 0.0  # the size of each plate's offsets
    drift: float = 0.0  # the size of each guide's random effect, which is between-replicate variance
    escape: float = 0.0  # the share of cells in which a guide does nothing
    off_target: float = 0.0  # the share of guides that also lower another variable
    duds: float = 0.0  # the share of guides that are ineffective
    moi: float = 1.0  # the multiplicity of infection: how many guides a cell carries, on average


# What each word sets, unless a strength follows it.
_WORDS: dict[str, dict[str, float]] = {
    "depth": {"depth": USUAL_DEPTH},
    "soft": {"soft": 1.0},
    "partial": {"soft": 0.5},
    "hidden": {"hidden": 3},
    "measured": {"measured": 0.7},
    "plates": {"plates": 0.5},
    "drift": {"drift": 0.15},
    "escape": {"escape": 0.3},
    "off_target": {"off_target": 0.25},
    "duds": {"duds": 0.25},
    "moi": {"moi": 4},
    "doublets": {"moi": 1.1},
    "everything": {
        "soft": 1.0,
        "hidden": 3,
        "measured": 0.7,
        "plates": 0.5,
        "drift": 0.05,
        "escape": 0.2,
        "off_target": 0.1,
        "duds": 0.1,
    },
}
_SHARES = ("soft", "escape", "off_target", "duds")
_MOST_CONFOUNDERS, _MOST_GUIDES = 1000, 100


def is_screen(scenario: object) -> bool:
    return isinstance(scenario, str) and scenario.partition("+")[0].strip() == SCREEN


def is_departure(scenario: object) -> bool:
    """Whether this would be a screen's name, if it began with "screen+"."""
    return isinstance(scenario, str) and scenario.partition("+")[0].partition("=")[0].strip() in _WORDS


def parse_departures(scenario: str) -> Departures:
    """Read a screen's name. A word overrides "everything", wherever it stands.

    >>> departures = parse_departures("screen+everything+drift=0")
    >>> departures.hidden, departures.drift
    (3, 0.0)
    """
    together: dict[str, float] = {}
    single: dict[str, float] = {}
    for term in scenario.split("+")[1:]:
        word, equals, strength = (part.strip() for part in term.partition("="))
        check_choice(f"In the scenario {scenario!r}, each departure", word, _WORDS)
        if equals and word not in _WORDS[word]:
            raise InputError(
                f"In the scenario {scenario!r}, {word} takes no strength. "
                f"Give one to {' or '.join(_WORDS[word])} instead."
            )
        values = {word: _strength(scenario, word, strength)} if equals else _WORDS[word]
        if word == "everything":
            together = values
        elif twice := single.keys() & values.keys():
            raise InputError(f"The scenario {scenario!r} sets {twice.pop()} twice.")
        else:
            single |= values
    return Departures(**together | single)


def _strength(scenario: str, word: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = -1.0
    if word == "hidden":
        valid = value.is_integer() and 0 <= value <= _MOST_CONFOUNDERS
        kind = f"a whole number from 0 to {_MOST_CONFOUNDERS}"
    elif word == "moi":
        valid, kind = 1 <= value <= _MOST_GUIDES, f"a number from 1 to {_MOST_GUIDES}"
    elif word in _SHARES:
        valid, kind = 0 <= value <= 1, "a share from 0 to 1"
    else:
        valid, kind = 0 <= value < inf, "a number that is not negative"
    if not valid:
        raise InputError(f"In the scenario {scenario!r}, {word} must be {kind}, not {text!r}.")
    return value
