"""The spec: what a study varies and what it holds fixed."""

from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveInt, PrivateAttr

from cyclicdist.core.estimation.options import Options
from cyclicdist.core.registry import ESTIMATORS
from cyclicdist.errors import InputError, nearest
from cyclicdist.study.spec.stopping import FIRST_STAGE
from cyclicdist.study.spec.variants import Variant, expand_grids
from cyclicdist.toml_keys import Keys, read_toml, validate

SpecSource = str | PathLike[str] | Mapping[str, Any]

# The keys that say how every cell is computed. One folder holds one value of each.
FIXED_KEYS = ("seed", "tuning", "solver", "noise", "start", "inference")


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _whole(value: Any) -> Any:
    """Sample sizes are often written as 1e4."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


T = TypeVar("T")
OneOrMore = Annotated[list[T], Field(min_length=1), BeforeValidator(_as_list)]


class Spec(Keys):
    """The keys and their types. Whether the values go together is checked in `settings`."""

    description: str = ""
    seed: int = Field(0, ge=0)
    repetitions: int = Field(1, ge=1)
    relative_standard_error: float | None = Field(None, gt=0, lt=1)
    estimators: OneOrMore[Any] = Field(["llc", "init", "loc"])
    tuning: str = "oracle"
    folds: int = Field(5, ge=2)
    noise: str = "unit"
    solver: str = "fast"
    start: Literal["zero", "random"] = "zero"
    inference: bool = False
    samples: Literal["zarr", "stream", "wishart"] = "zarr"
    timeout: float | None = Field(None, gt=0, allow_inf_nan=False)
    network: OneOrMore[str] | None = None
    graph: OneOrMore[str] | None = None
    design: OneOrMore[str] = Field(["binary"])
    scenario: OneOrMore[str] = Field(["paper"])
    n: OneOrMore[Annotated[PositiveInt, BeforeValidator(_whole)]]
    p: OneOrMore[PositiveInt] | None = None
    d: OneOrMore[PositiveInt] | None = None
    eta: OneOrMore[Annotated[float, Field(gt=0, lt=1)]] = Field([0.5])
    k: OneOrMore[PositiveInt] | None = None
    missing: OneOrMore[NonNegativeInt] = Field([0])
    guides: PositiveInt = 1
    controls: NonNegativeInt = 0

    _given: dict[str, Any] = PrivateAttr()
    _folder: Path = PrivateAttr()

    @cached_property
    def variants(self) -> dict[str, Variant]:
        """By label."""
        return expand_grids(self.estimators)

    def options(self, variant: Variant) -> Options:
        """For one of our estimators."""
        given: dict[str, Any] = {"noise": self.noise, "solver": self.solver, "tuning": self.tuning}
        return Options(**given | variant.parameters)

    def cross_validates(self, variant: Variant) -> bool:
        return variant.name in ESTIMATORS and variant.parameters.get("tuning") == "cv"

    @cached_property
    def folds_drawn(self) -> int | None:
        """Only cross-validation needs the statistics of each fold."""
        return (
            self.folds
            if self.tuning == "cv" or any(map(self.cross_validates, self.variants.values()))
            else None
        )

    def locate(self, path: str) -> Path:
        """A path that is relative to the spec."""
        return self._folder / Path(path).expanduser()

    def as_given(self) -> dict[str, Any]:
        """The keys as they were written, with defaults for the rest. It is itself a valid spec."""
        values = self.model_dump(exclude_none=True)
        defaults = {key: v[0] if isinstance(v, list) and len(v) == 1 else v for key, v in values.items()}
        return defaults | self._given


def load_spec(source: SpecSource, repetitions: int | None = None) -> Spec:
    """A spec from a dict, a TOML file or a shipped experiment's name."""
    if isinstance(source, Mapping):
        given, folder, label = _plain(source), Path.cwd(), "The spec"
    else:
        path = _locate(source)
        given, folder, label = read_toml(path), path.absolute().parent, str(path)
    if repetitions is not None:
        given["repetitions"] = repetitions
    spec = validate(Spec, given, label)
    if spec.relative_standard_error is not None and spec.repetitions < FIRST_STAGE:
        raise InputError(
            f"With relative_standard_error, repetitions is the most that a setting may get, and must be at "
            f"least {FIRST_STAGE}, not {spec.repetitions}. Give a generous limit, such as repetitions = 1000."
        )
    spec._given, spec._folder = given, folder
    return spec


def shipped_experiments() -> dict[str, Path]:
    """They lie inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[2]
    folder = package / "experiments" if (package / "experiments").is_dir() else package.parent / "experiments"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _locate(source: object) -> Path:
    if not isinstance(source, str | PathLike):
        raise InputError(f"A spec is a path, an experiment's name or a dict, not {type(source).__name__}.")
    path, shipped = Path(source).expanduser(), shipped_experiments()
    if path.exists() and not path.is_dir():
        return path
    name = path.name.removesuffix(".toml")
    if name in shipped and path.parent in (Path(), Path("experiments")):
        return shipped[name]
    raise InputError(
        f"{source} is neither a spec file nor a shipped experiment.{nearest(name, shipped)} "
        f"The shipped ones are: {', '.join(shipped)}."
    )


def _plain(value: Any) -> Any:
    """What Python callers pass (arrays, ranges, tuples, paths) as what TOML would give."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, PathLike) else value
