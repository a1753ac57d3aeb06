"""A rule as plain data, and back. A description never imports anything: its classes must be handed in."""

from collections.abc import Callable, Iterable
from typing import Any

from pignn_lightning.model.arguments import built, config_of, targets_in
from pignn_lightning.model.paper import PaperRule
from pignn_lightning.model.projected import ProjectedRule
from pignn_lightning.model.routed.rule import RoutedRule
from pignn_lightning.model.rule import UpdateRule

OWN = "own"  # the name of a description whose settings are a config with `_target_`s

_STOCK: dict[str, Any] = {rule.name: rule for rule in (PaperRule, ProjectedRule, RoutedRule)}
_STOCK_TARGETS = {
    f"{module}.{rule.__name__}": rule
    for rule in _STOCK.values()
    for module in (rule.__module__, f"pignn_lightning.model.{rule.name}", "pignn_lightning.research")
}


def own_targets(config: Any) -> list[str]:
    """Return the classes in a config that are not stock rules."""
    return [target for target in dict.fromkeys(targets_in(config)) if target not in _STOCK_TARGETS]


def unused_settings(config: dict[str, Any]) -> list[str]:
    """Return the keys of a stock rule's config that shape the stock f1, if the config has an f1 of the user's."""
    rule = _STOCK_TARGETS.get(str(config.get("_target_")))
    return [key for key in rule._f1_settings if key in config] if rule and config.get("f1") else []


def describe(rule: UpdateRule) -> dict[str, Any]:
    f1 = getattr(rule, "f1", None)
    replaced = f1 is not None and not type(f1).__module__.startswith("pignn_lightning.")
    if replaced and not own_targets(rule.config):  # The f1 was replaced after the stock rule was built.
        return {"name": OWN, "settings": rule.config | {"f1": config_of(f1)}}
    if own_targets(rule.config):
        return {"name": OWN, "settings": rule.config}
    return {"name": type(rule).name, "settings": rule.settings}


def rebuilt(description: dict[str, Any], classes: Iterable[Callable[..., Any]], owner: str) -> UpdateRule:
    """Build a rule from its description.

    A class is known by its own name, wherever its module has moved to. `owner` is the file, for messages.
    """
    settings = description["settings"]
    if description["name"] != OWN:
        return _STOCK[description["name"]](**settings)
    settings = {key: value for key, value in settings.items() if key not in unused_settings(settings)}
    rule = built(settings, _STOCK_TARGETS, classes, owner, "Emulator.load and load_from_checkpoint")
    if not isinstance(rule, UpdateRule):
        raise TypeError("not an update rule")
    rule.config = settings
    return rule
