"""Telling whether a caller's function has changed, along with the code and the constants that it uses.

A fingerprint has digests for each of these parts. A function has two. That of its bytecode is of the code
that really runs, even if its file has been edited since, but holds for one version of Python. That of its
syntax tree serves between versions. Comments, docstrings and layout are in neither.
"""

import ast
import dis
import hashlib
import inspect
import linecache
import platform
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from cyclicdist.study.own.diagnostics import PACKAGE, is_callers

Fingerprint = dict[str, dict[str, str]]  # by part, such as "helper.ALPHA", and by one of these kinds

PYTHON, ANY_PYTHON, VALUE = platform.python_version(), "syntax", "value"

_PLAIN = (str, bytes, int, complex, range, type(None), type(...))
_MUTATORS = {"append", "extend", "insert", "add", "update", "setdefault", "pop", "clear"}
_UNSAID = {"annotation", "returns", "type_comment", "kind", "ctx"}  # fields of a syntax tree


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def fingerprint(function: Any) -> Fingerprint:
    walk = _Walk()
    walk.enter("", function)
    return walk.parts


def changed_part(before: Fingerprint, now: Fingerprint) -> str | None:
    """The first part that differs, where "" is the function itself."""
    for part in sorted(before.keys() & now.keys()):
        old, new = before[part], now[part]
        shared = [kind for kind in (PYTHON, ANY_PYTHON, VALUE) if kind in old and kind in new]
        if old[shared[0]] != new[shared[0]] if shared else (VALUE in old) != (VALUE in new):
            return part
    return None


class _Walk:
    def __init__(self) -> None:
        self.parts: Fingerprint = {}
        self._seen: dict[int, Any] = {}
        self._home = ""  # the first function's file, which counts as the caller's even in a library

    def enter(self, part: str, value: Any, deep: bool = True) -> None:
        """Unless `deep`, a library's object counts by its type alone."""
        if (text := _plain(value)) is not None:
            self.parts[part] = {VALUE: digest(text.encode())}
        elif id(value) not in self._seen:
            self._seen[id(value)] = value  # held, so that no other object gets its id
            if isinstance(value, FunctionType) and self._is_own(value.__code__.co_filename):
                self.parts[part], inner = _function(value)
            else:
                name, inner, deep = self._members(value, deep)
                self.parts[part] = {VALUE: digest(name.encode())}
            for name, member in inner.items():
                self.enter(f"{part}.{name}".lstrip("."), member, deep)

    def _is_own(self, file: str) -> bool:
        self._home = self._home or file
        return is_callers(file) or (file == self._home and not file.startswith(PACKAGE))

    def _members(self, value: Any, deep: bool) -> tuple[str, Mapping[Any, Any], bool]:
        """What identifies `value`, what it holds, and whether to look inside libraries' objects there."""
        if isinstance(value, partial):
            value = {"function": value.func, "arguments": value.args, **value.keywords}
        elif isinstance(value, MethodType):
            value = {"function": value.__func__, "self": value.__self__}
        elif isinstance(value, property | cached_property):
            value = [value.fget if isinstance(value, property) else value.func]
        if isinstance(value, Mapping | list | tuple):
            items = dict(value) if isinstance(value, Mapping) else dict(enumerate(value))
            items = {str(key): item for key, item in items.items() if _plain(key) is not None}
            return repr(sorted(items)), items, deep
        if isinstance(value, ModuleType):
            return value.__name__, {}, deep
        if isinstance(value, type):
            members = {name: member for name, member in vars(value).items() if _is_code(name, member)}
            return value.__name__, members | {"bases": value.__bases__} if _is_own_class(value) else {}, deep
        state = getattr(value, "__dict__", {})
        if wrapped := state.get("__wrapped__") or getattr(value, "__func__", None):  # by a decorator
            return "", {"function": wrapped}, deep
        if inspect.isroutine(value) or isinstance(value, np.ufunc):
            return getattr(value, "__name__", ""), {}, deep
        if _is_own_class(type(value)):
            return "", {"class": type(value), **state}, deep
        # Underscores mark what is private, and what scikit-learn has fitted.
        public = {name: member for name, member in state.items() if deep and name == name.strip("_")}
        return type(value).__name__, public, False


def _is_own_class(kind: type) -> bool:
    module = inspect.getmodule(kind)  # a plugin's is gone by now, and a notebook's has no file
    return kind.__module__ != "builtins" and is_callers(getattr(module, "__file__", None) or "")


def _is_code(name: str, member: Any) -> bool:
    return isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))


def _plain(value: Any) -> str | None:
    """The text of a constant. The last digits of floats do not count, since they vary by CPU."""
    if isinstance(value, float):
        return f"{value:.12e}"
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, set | frozenset):
        return repr(sorted(_plain(item) or "" for item in value))
    with suppress(Exception):  # some arrays refuse to be converted, and a container may hold itself
        if isinstance(value, list | tuple | dict):
            items = [_plain(item) for item in (value.items() if isinstance(value, dict) else value)]
            return None if None in items else repr(items)
        if hasattr(type(value), "__array__") and (array := np.asarray(value)).dtype.kind in "biufU":
            with np.errstate(over="ignore"):
                rounded = array.astype("<f4") if array.dtype.kind == "f" else array
            return f"{array.shape} {digest(rounded.tobytes())}"
    return None


def _function(function: FunctionType) -> tuple[dict[str, str], Mapping[str, Any]]:
    """Its digests, and the values that it reaches by name."""
    code, scope = function.__code__, function.__globals__
    steps = list(_instructions(code))
    digests = {PYTHON: digest(repr(steps).encode())}
    linecache.checkcache(code.co_filename)
    source = "".join(linecache.getlines(code.co_filename))
    if found := _definitions(source).get((code.co_name, code.co_firstlineno), []):
        digests[ANY_PYTHON] = digest(repr(_tree(found)).encode())

    used = {
        name: scope[name] for step, name in steps if step in ("LOAD_GLOBAL", "LOAD_NAME") and name in scope
    }
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it is not assigned yet
            used[name] = cell.cell_contents
    attributes = {name for step, name in steps if step in ("LOAD_ATTR", "LOAD_METHOD")}
    for name, module in (reached := list(used.items())):  # which grows, to follow package.module.function
        if isinstance(module, ModuleType) and is_callers(getattr(module, "__file__", None) or PACKAGE):
            fresh = attributes - {*name.split(".")[1:]}  # modules may import each other
            reached += [(f"{name}.{key}", value) for key, value in vars(module).items() if key in fresh]
    used = {name: value for name, value in sorted(dict(reached).items()) if not name.startswith("__")}
    for name in sorted(used.keys() & _filled(found)):  # its contents change with use, and its class does not
        if _is_own_class(kind := type(used.pop(name))):
            used[f"{name}.class"] = kind
    return digests, used | {"defaults": [function.__defaults__, function.__kwdefaults__]}


def _instructions(code: CodeType) -> Iterator[tuple[str, Any]]:
    """With those of the functions inside it. A jump counts in instructions, as layout adds idle ones."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in ("NOP", "EXTENDED_ARG")]
    offsets = [step.offset for step in steps]
    yield "arguments", code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    for step in steps:
        value = (
            code.co_consts[step.arg] if step.opcode in dis.hasconst and step.arg is not None else step.argval
        )
        if isinstance(value, CodeType):
            yield from _instructions(value)
        elif step.opcode in dis.hasjrel:
            yield step.opname, int(np.searchsorted(offsets, value))
        else:
            yield step.opname, _plain(value) if isinstance(value, frozenset) else value


@lru_cache(maxsize=8)
def _definitions(source: str) -> dict[tuple[str, int], list[ast.AST]]:
    """A file's functions, by name and first line."""
    found: dict[tuple[str, int], list[ast.AST]] = {}
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.FunctionDef | ast.Lambda):
                first = min(part.lineno for part in [node, *getattr(node, "decorator_list", [])])
                found.setdefault((getattr(node, "name", "<lambda>"), first), []).append(node)
    return found


def _filled(definitions: list[ast.AST]) -> Iterator[str]:
    """The names that these functions write to. Such logs and caches change with use, and are no constants."""
    for node in (node for definition in definitions for node in ast.walk(definition)):
        match node:
            case ast.Global(names) | ast.Nonlocal(names):
                yield from names
            case ast.Subscript(ast.Name(name), _, ast.Store()):
                yield name
            case ast.Attribute(ast.Name(name), method) if method in _MUTATORS:
                yield name


def _tree(node: Any) -> Any:
    """As nested tuples. Empty fields are left out, because each version of Python adds some."""
    if isinstance(node, list):
        return [_tree(item) for item in node if not _is_docstring(item)]
    if isinstance(node, ast.JoinedStr):  # which some versions pad with empty text
        return [_tree(item) for item in node.values if getattr(item, "value", None) != ""]
    if not isinstance(node, ast.AST):
        return node
    fields = ((name, value) for name, value in ast.iter_fields(node) if name not in _UNSAID)
    return type(node).__name__, [(name, _tree(value)) for name, value in fields if value not in (None, [])]


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
