"""TOML with validated keys, as in cluster files and specs. Every mistake is named at once."""

import json
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from cyclicdist.errors import InputError, nearest


class Keys(BaseModel):
    """Nothing is coerced, so that `n = true` or `seed = 1.5` is an error."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


K = TypeVar("K", bound=Keys)


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    try:
        content = Path(path).read_bytes()
        # TOML is UTF-8, but Windows adds a byte-order mark or saves UTF-16, which JSON's rule detects.
        return tomllib.loads(
            content.decode(json.detect_encoding(content)).replace("\r\n", "\n").replace("\r", "\n")
        )
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 text, as TOML must be. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Lines look like key = 3, key = "text" or key = [1, 2].'
        ) from None


def validate(keys: type[K], given: dict[str, Any], label: object) -> K:
    try:
        return keys.model_validate(given)
    except ValidationError as error:
        problems = dict.fromkeys(_describe(problem, list(keys.model_fields)) for problem in error.errors())
        raise InputError("\n  ".join([f"{label} cannot be used:", *problems])) from None


def _describe(problem: Any, known: list[str]) -> str:
    key = problem["loc"][0]
    if problem["type"] == "extra_forbidden":
        return f"{key!r} is not a key.{nearest(key, known) or ' The keys are: ' + ', '.join(known) + '.'}"
    if problem["type"] == "missing":
        return f"{key} is required."
    if problem["type"] == "too_short":
        return f"{key} is an empty list."
    wanted = problem["msg"].removeprefix("Input").replace("valid ", "").replace("a integer", "an integer")
    return f"{key}{wanted}, not {problem['input']!r}."
