"""Building what the user's config names, with Hydra."""

from collections.abc import Callable
from typing import Any

import hydra
from hydra.errors import InstantiationException
from lightning import Callback

from pignn_lightning.errors import InputError
from pignn_lightning.model.arguments import targets_in
from pignn_lightning.training.optimisation import made


def build(key: str, config: Any, kind: Any = object, *arguments: Any, **options: Any) -> Any:
    """Build the object that a config names.

    `key` names the setting in messages. A config with `_partial_` gives the function that makes its object.
    """
    if not isinstance(config, dict) or "_target_" not in config:
        raise InputError(f"Setting {key} needs a _target_ that names its class.")
    try:
        make = hydra.utils.instantiate(config, _convert_="all", _partial_=True)
    except InstantiationException as error:
        raise _explained(key, error.__cause__ or error) from None
    return make if config.get("_partial_") and kind is object else made(key, make, kind, *arguments, **options)


def _explained(key: str, cause: BaseException) -> InputError:
    said = " ".join(str(cause).split())
    return InputError(said if isinstance(cause, InputError) else f"Setting {key}: {said}")


def classes_in(key: str, config: Any) -> list[Callable[..., Any]]:
    """Return the classes that the user's config names.

    A file of weights may use these and the stock ones, and no others.
    """
    try:
        return [hydra.utils.get_object(target) for target in set(targets_in(config))]
    except (ImportError, ValueError) as error:
        raise _explained(key, error) from None


def callback_configs(key: str, configs: Any) -> dict[str, Any]:
    """Return the callbacks' configs by their keys, from one config, a list of them, or a mapping from names to them."""
    if isinstance(configs, dict) and "_target_" in configs:
        return {key: configs}
    named = configs.items() if isinstance(configs, dict) else enumerate(configs or [])
    return {f"{key}.{name}": each for name, each in named if each}


def callbacks(configs: dict[str, Any]) -> list[Callback]:
    return [build(key, config, Callback) for key, config in configs.items()]
