"""Reading the configs that ship in `conf/`, and checking settings so that a wrong one is named in one message."""

from pathlib import Path
from typing import Annotated, Any, TypeVar

from omegaconf import OmegaConf
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from pignn_lightning.errors import InputError
from pignn_lightning.files import CONFIG_FOLDER

Count = Annotated[int, Field(ge=1, strict=True)]
Seed = Annotated[int, Field(ge=0, lt=2**32, strict=True)]
Workers = Annotated[int, Field(ge=0, strict=True)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]

Checked = TypeVar("Checked", bound=BaseModel)


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


def rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("should be [lowest, highest]")
    return pair


def checked(kind: type[Checked], config: Any) -> Checked:
    try:
        return kind.model_validate(config)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(str(part) for part in first["loc"] if str(part).isidentifier())
        if first["type"] == "extra_forbidden":
            raise InputError(f"There is no setting {key}.") from None
        cause = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
        if cause.startswith(("should ", "must ")):
            cause = f"the value {cause}"
        value = "" if isinstance(first["input"], dict) else f"={first['input']}"
        if not key:  # the settings do not fit together
            raise InputError(f"{cause}.") from None
        raise InputError(f"Setting {key}{value}: {cause}.") from None


def stock_names(group: str) -> list[str]:
    return sorted(path.stem for path in Path(CONFIG_FOLDER, group).glob("*.yaml"))


def stock_config(group: str, name: str) -> dict[str, Any]:
    """Return a file of `conf/`, merged onto those of its own group that its `defaults` name."""
    config: Any = OmegaConf.load(Path(CONFIG_FOLDER, group, f"{name}.yaml"))
    bases = [each for each in config.pop("defaults", []) if each in stock_names(group)]
    merged: Any = OmegaConf.to_container(OmegaConf.merge(*(stock_config(group, base) for base in bases), config))
    return merged
