"""Constructors' arguments as plain data in Hydra's form, and back. Building never imports what the data names."""

import copy
import hashlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from torch import Tensor, nn

from pignn_lightning.errors import InputError, listing, printable

Classes = Iterable[Callable[..., Any]]

_INSTANCE = "_instance_"  # marks an object whose arguments are unknown, and holds its fingerprint
_BOOKKEEPING = frozenset(vars(nn.Module()))  # the attributes that every module has


class Described(nn.Module):
    """This is a module that keeps the arguments that built it as `config`, which is stored with its weights."""

    config: dict[str, Any]
    _undescribed: tuple[str, ...] = ()  # the first arguments, which whoever builds it again supplies

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        module = super().__new__(cls)
        described = {name: value for name, value in options.items() if name not in cls._undescribed}
        vars(module)["config"] = _call(cls, arguments[len(cls._undescribed) :], described)
        return module


def config_of(part: Any) -> Any:
    """Return a part as dicts, lists, strings and numbers, so that a checkpoint which holds it loads with
    `weights_only`.
    """
    if isinstance(part, np.generic | np.ndarray):
        return part.tolist()
    if part is None or type(part) in (bool, int, float, str):
        return part
    if isinstance(part, Mapping):
        return {str(key): config_of(value) for key, value in part.items()}
    if isinstance(part, Sequence) and not isinstance(part, str):
        return [config_of(each) for each in part]
    if isinstance(part, partial):
        return _call(part.func, part.args, part.keywords) | {"_partial_": True}
    if inspect.isclass(part) or inspect.isroutine(part):
        return _call(part, (), {}) | {"_partial_": True}
    if isinstance(part, Described):
        return part.config
    if is_dataclass(part) and "__dataclass_fields__" in vars(type(part)):
        return _call(type(part), (), {item.name: getattr(part, item.name) for item in fields(part) if item.init})
    return _call(type(part), (), {}) | {_INSTANCE: _fingerprint(part)}


def _call(function: Any, arguments: Sequence[Any], options: Mapping[str, Any]) -> dict[str, Any]:
    target = {"_target_": f"{function.__module__}.{_name(function)}"}
    return target | ({"_args_": config_of(arguments)} if arguments else {}) | config_of(options)


def _name(thing: Any) -> str:
    return getattr(thing, "__name__", type(thing).__name__)


def _fingerprint(instance: Any) -> str:
    """Return a checksum of the settings of an object and its layers that no weight shows, such as a rate of dropout."""
    parts = instance.modules() if isinstance(instance, nn.Module) else [instance]
    found = [(type(part).__name__, _settings(part)) for part in parts]
    return hashlib.sha256(repr(found).encode()).hexdigest()[:16]


def _settings(part: Any) -> dict[str, Any]:
    """Return the attributes of one object, as plain data.

    A library's private attributes are left out, since they change with its releases.
    """
    of_library = type(part).__module__.startswith("torch")
    return {
        name: _value(value)
        for name, value in sorted(getattr(part, "__dict__", {}).items())
        if name not in _BOOKKEEPING and not (of_library and name.startswith("_"))
    }


def _value(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, partial):
        return _value([value.func, value.args, value.keywords])
    if isinstance(value, list | tuple | Mapping):
        return [_value(each) for each in (value.items() if isinstance(value, Mapping) else value)]
    return value if value is None or isinstance(value, int | float | str) else _name(value)


def targets_in(node: Any) -> Iterator[str]:
    if isinstance(node, dict) and "_target_" in node:
        yield str(node["_target_"])
    if isinstance(node, dict | list):
        parts = node.values() if isinstance(node, dict) else node
        for part in parts:
            yield from targets_in(part)


def built(config: Any, stock: dict[str, Any], classes: Classes, owner: str, loader: str) -> Any:
    """Return what a config describes, from the `stock` classes by their targets and from `classes` by their names.

    `owner` is the file and `loader` the Python function that takes classes, both for messages.
    """
    given = {_name(each): each for each in classes}
    known: dict[str, Any] = {target: given.get(target.rpartition(".")[2]) for target in targets_in(config)} | stock
    missing = [printable(target) for target, found in known.items() if found is None]
    if missing:
        raise InputError(
            f"{owner} needs the class {listing(missing)}, and a file never imports code. Name it yourself: with "
            f"model=YOUR_CONFIG in train and evaluate, --model-class {missing[0]} in pignn, or classes=[...] in "
            f"{loader}."
        )

    def build(node: Any, key: str = "") -> Any:
        if not isinstance(node, dict):
            return [build(part) for part in node] if isinstance(node, list) else node
        options = {name: build(value, name) for name, value in node.items() if not (name[0] == name[-1] == "_")}
        if "_target_" not in node:
            return options
        found = known[node["_target_"]]
        if _INSTANCE in node:
            again = _like_instance(found, node[_INSTANCE], owner)
            return again if key == "f1" else again()  # a rule tells its f1 the numbers of features
        make = partial(found, *build(node.get("_args_", [])), **options)
        return make if node.get("_partial_") else make()

    return build(config)


def _like_instance(given: Any, fingerprint: str, owner: str) -> Callable[..., Any]:
    """Return a function that gives a ready-made object again.

    An object that was handed over ready-made is given again, or is made from its class if the defaults suit.
    """

    def make(**sizes: int) -> Any:
        with suppress(TypeError):
            instance = given(**sizes) if inspect.isclass(given) else copy.deepcopy(given)
            if _fingerprint(instance) == fingerprint:
                return instance
        raise InputError(
            f"{owner} was trained with a ready-made {_name(given)} whose settings were other than these. Build it as "
            f"you did then, and give that in place of the class: classes=[{_name(given)}(...)]."
        )

    return make
