"""Building what a config names: the rule, the loss, the optimiser, its schedule and the callbacks."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.errors import InstantiationException
from lightning import Callback

from pignn_lightning.errors import InputError
from pignn_lightning.model import weights as weight_files
from pignn_lightning.model.descriptions import OWN, describe, own_targets, rebuilt
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.model.shipped import SHIPPED
from pignn_lightning.training.settings import Recipe, Settings, TrainingSettings

SCORE = "val/score"


def build(key: str, config: Any, kind: Any = object, *arguments: Any) -> Any:
    """`key` names the setting in messages."""
    if not isinstance(config, dict) or "_target_" not in config:
        raise InputError(f"Setting {key} needs a _target_ that names its class.")
    try:
        part = hydra.utils.instantiate(config, _convert_="all", _partial_=True)(*arguments)
    except (InstantiationException, TypeError, ValueError) as error:
        cause = (error.__cause__ or error) if isinstance(error, InstantiationException) else error
        said = " ".join(str(cause).split())
        raise InputError(said if isinstance(cause, InputError) else f"Setting {key}: {said}") from None
    if not isinstance(part, kind):
        raise InputError(f"Setting {key}: {config['_target_']} must give a {kind.__name__}.")
    return part


def new_rule(settings: Settings) -> UpdateRule:
    torch.manual_seed(settings.seed)
    rule = build("model.rule", settings.model.rule, UpdateRule)
    rule.config = settings.model.rule
    return rule


def own_classes(settings: Settings) -> list[Callable[..., Any]]:
    """Those that the user's config names. A file may use these, and no others."""
    return [hydra.utils.get_object(target) for target in own_targets(settings.model.rule)]


def starting_rule(choice: str, settings: Settings) -> UpdateRule:
    """A file decides its model's size. The weights of a stock rule may also start a subclass that they fit."""
    fresh = new_rule(settings)
    if choice == "untrained":
        return fresh
    path = SHIPPED if choice == "shipped" else Path(choice).expanduser()
    stored = weight_files.read_stored(weight_files.paper_weights(settings.network.name) if choice == "paper" else path)
    mismatch = f"weights={choice} belong to model={{}}, but this run has model={fresh.title}."
    if stored.description["name"] != OWN and own_targets(fresh.config):
        return stored.into(fresh, mismatch.format(stored.rule().title) + " They do not fit its shape.")
    rule = stored.rule(own_classes(settings))
    if isinstance(settings, TrainingSettings) and _family(rule) != _family(fresh):
        raise InputError(mismatch.format(rule.title))
    return rule


def _family(rule: UpdateRule) -> tuple[str, str | None]:
    """The projected rule's cold and warm starts are one family, within which a file decides."""
    return type(rule).name, rule.settings.get("f1")


def untrained(rule: UpdateRule, settings: Settings) -> UpdateRule:
    """The same rule with the weights that a new run would begin with: the control for what training adds."""
    if rule.config == settings.model.rule:
        return new_rule(settings).eval()
    torch.manual_seed(settings.seed)  # a file described it, so it is rebuilt without importing what the file names
    return rebuilt(describe(rule), own_classes(settings), "The model").eval()


def optimisation(settings: Recipe, parameters: Any) -> dict[str, Any]:
    """As `configure_optimizers` returns it."""
    options, schedule = dict(settings.optimizer), dict(settings.scheduler)
    if "mixed" in str(getattr(settings.trainer, "precision", "")):
        options.pop("fused", None)  # Lightning cannot clip for a fused optimiser then
    optimizer = build("optimizer", options, torch.optim.Optimizer, parameters)
    if not schedule:
        return {"optimizer": optimizer}
    if (interval := schedule.pop("interval", "epoch")) not in ("epoch", "step"):
        raise InputError(f"Setting scheduler.interval={interval}: the value should be epoch or step.")
    scheduler = build("scheduler", schedule, torch.optim.lr_scheduler.LRScheduler, optimizer)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": interval, "monitor": SCORE}}


def callbacks(key: str, configs: Any) -> list[Callback]:
    """From one config, a list of them, or a mapping from names to them."""
    if isinstance(configs, dict) and "_target_" not in configs:
        return [build(f"{key}.{name}", each, Callback) for name, each in configs.items() if each is not None]
    return [build(key, each, Callback) for each in (configs if isinstance(configs, list) else [configs]) if each]
