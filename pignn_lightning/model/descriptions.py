"""A rule as plain data, and back. A description never imports anything: its classes must be handed in."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.model.paper import PaperRule
from pignn_lightning.model.projected import ProjectedRule
from pignn_lightning.model.rule import UpdateRule

OWN = "own"  # the name of a description whose settings are a config with `_target_`s

_STOCK: dict[str, Any] = {rule.name: rule for rule in (PaperRule, ProjectedRule)}
_STOCK_TARGETS = {
    f"{module}.{rule.__name__}": rule
    for rule in _STOCK.values()
    for module in (rule.__module__, "pignn_lightning.research")
}


def targets_in(node: Any) -> Iterator[str]:
    if isinstance(node, dict) and "_target_" in node:
        yield str(node["_target_"])
    for part in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from targets_in(part)


def own_targets(config: Any) -> list[str]:
    """The classes in a config that are not one of the two rules."""
    return [target for target in dict.fromkeys(targets_in(config)) if target not in _STOCK_TARGETS]


def describe(rule: UpdateRule) -> dict[str, Any]:
    if own_targets(rule.config):
        return {"name": OWN, "settings": rule.config}
    name = type(rule).name
    if type(rule) is not _STOCK.get(name) or "f1" in rule.settings:
        raise InputError(f"{rule.title} was not made from a config, so it could not be rebuilt from saved weights.")
    return {"name": name, "settings": rule.settings}


def rebuilt(description: dict[str, Any], classes: Iterable[Callable[..., Any]], owner: str) -> UpdateRule:
    """A class is known by its own name, wherever its module has moved to. `owner` is the file, for messages."""
    settings = description["settings"]
    if description["name"] != OWN:
        return _STOCK[description["name"]](**settings)
    rule = built(settings, _STOCK_TARGETS, classes, owner, "Emulator.load")
    if not isinstance(rule, UpdateRule):
        raise TypeError("not an update rule")
    rule.config = settings
    return rule


def built(config: Any, stock: dict[str, Any], classes: Iterable[Callable[..., Any]], owner: str, loader: str) -> Any:
    """What a config describes, from the `stock` classes by their targets and from `classes` by their names.

    `owner` is the file and `loader` the Python function that takes classes, both for messages.
    """
    given = {getattr(each, "__name__", None): each for each in classes}
    known: dict[str, Any] = {target: given.get(target.rpartition(".")[2]) for target in targets_in(config)} | stock
    if missing := [printable(target) for target, found in known.items() if found is None]:
        raise InputError(
            f"{owner} needs the class {listing(missing)}, and a file never imports code. Name it yourself: with "
            f"model=YOUR_CONFIG in train and evaluate, --model-class {missing[0]} in pignn, or classes=[...] in "
            f"{loader}."
        )

    def build(node: Any) -> Any:
        if not isinstance(node, dict):
            return [build(part) for part in node] if isinstance(node, list) else node
        options = {key: build(value) for key, value in node.items() if not (key[0] == key[-1] == "_")}
        if "_target_" not in node:
            return options
        make = partial(known[node["_target_"]], *build(node.get("_args_", [])), **options)
        return make if node.get("_partial_") else make()

    return build(config)
