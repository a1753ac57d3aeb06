"""The configs of `train` and `evaluate`, checked before any work starts."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    StrictBool,
    ValidationError,
    model_validator,
)

from pignn_lightning.errors import InputError

Count = Annotated[int, Field(ge=1, strict=True)]
Seed = Annotated[int, Field(ge=0, lt=2**32, strict=True)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]


def rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("should be [lowest, highest]")
    return pair


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class NetworkSettings(Strict):
    name: str
    path: str | None = None
    encoding: str | None = None
    epyt: str | None = None
    url: str | None = None
    sha256: str | None = None
    behind_tank: str | None = None
    feed: tuple[Positive, Positive, Positive] | None = None
    pattern_step: Count | None = None
    offset_pattern: str | None = None
    reservoir_head: float | None = None
    demand_multiplier: Positive | None = None
    demand_divisor: Positive | None = None
    junctions: Annotated[tuple[Annotated[int, Field(ge=4)], Count], AfterValidator(rising)] | None = None
    elements: Annotated[float, Field(ge=0, le=1)] | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> "NetworkSettings":
        given, generated = set(self.model_dump(exclude_none=True)) - {"name"}, {"junctions", "elements"}
        if self.name == "synthetic" and given != generated:
            raise ValueError("network=synthetic takes junctions and elements, and nothing else")
        if self.name != "synthetic" and given & generated:
            raise ValueError("junctions and elements belong to network=synthetic")
        if self.path is not None and self.name != "file":
            raise ValueError("a path belongs to network=file")
        return self


class NoiseSettings(Strict):
    pattern: NotNegative
    offset: NotNegative
    junction: NotNegative
    diameter: NotNegative
    starts: Count = 1
    simulated: StrictBool = False


class LossSettings(Strict):
    demands: NotNegative
    rho: NotNegative
    delta: NotNegative
    logarithmic: StrictBool
    ramp: Annotated[float, Field(ge=0, le=1)] = 0.0
    first_iteration: Count | None = None

    @model_validator(mode="after")
    def _not_empty(self) -> "LossSettings":
        if not (self.demands or self.rho or self.delta):
            raise ValueError("at least one term needs a positive weight")
        return self


class StepSettings(Strict):
    """The keys of `model` that the optimisers' and schedulers' configs read."""

    learning_rate: Annotated[float, Field(gt=0, le=1e30)]
    decay: Annotated[float, Field(gt=0, le=1)]
    decay_every: Count | None


class ModelSettings(StepSettings):
    rule: dict[str, Any]
    loss: LossSettings
    train_iterations: Annotated[tuple[Count, Count], AfterValidator(rising)]
    validation_iterations: Count | None = None
    clip: Positive | Literal["mean_demand"] | None


_SET_ELSEWHERE = {
    "logger": "use logger=csv, wandb or tensorboard",
    "default_root_dir": "use hydra.run.dir",
    "use_distributed_sampler": "the data module deals out the batches",
}


class TrainerSettings(BaseModel):
    model_config = ConfigDict(extra="allow", frozen=True)  # Lightning checks the rest

    accelerator: str
    devices: Count
    max_epochs: Count
    log_every_n_steps: Count
    enable_progress_bar: StrictBool

    @model_validator(mode="after")
    def _ours(self) -> "TrainerSettings":
        given = self.model_extra or {}
        for key, instead in _SET_ELSEWHERE.items():
            if key in given:
                raise ValueError(f"{key} cannot be set here; {instead}")
        if str(given.get("precision")).endswith(("16-true", "engine", "float16")):
            raise ValueError("weights need at least 32 bits; use precision=bf16-mixed")
        return self


class LoggerSettings(Strict):
    name: Literal["csv", "wandb", "tensorboard"]
    project: str | None = None
    entity: str | None = None
    group: str | None = None
    tags: list[str] = []
    offline: StrictBool = False


class EvaluationData(Strict):
    scenarios: Count
    samples: Count
    seed: Seed


class TrainingData(EvaluationData):
    scenarios: Annotated[int, Field(ge=3, strict=True)]  # one for each split
    batch_size: Count
    fresh: StrictBool


class RunSettings(Strict):
    """Those that `train` and `evaluate` have in every task."""

    task: str
    network: NetworkSettings
    trainer: TrainerSettings
    logger: LoggerSettings
    seed: Seed
    threads: Count | None
    weights: str | None

    def plain(self) -> dict[str, Any]:
        """Only dicts, lists, strings and numbers, so that a checkpoint loads with `weights_only`."""
        return self.model_dump(mode="json")


class Recipe(RunSettings):
    """Those that `train` has in every task."""

    ckpt_path: str | None
    loss: dict[str, Any]
    optimizer: dict[str, Any]
    scheduler: dict[str, Any]
    callbacks: dict[str, Any] | None = None


class Settings(RunSettings):
    """Those of `evaluate` in the default task."""

    task: Literal["forward"] = "forward"
    scenarios: NoiseSettings
    data: EvaluationData
    model: ModelSettings
    iterations: Count

    @property
    def validation_iterations(self) -> int:
        return min(self.model.validation_iterations or self.iterations, self.iterations)


class TrainingSettings(Settings, Recipe):
    data: TrainingData

    @model_validator(mode="before")
    @classmethod
    def _with_usual_parts(cls, config: Any) -> Any:
        """A config from before these were groups has the keys of `model` alone."""
        try:
            return usual_parts(config) | config
        except (KeyError, TypeError):  # the fields say what is wrong
            return config


def usual_parts(config: dict[str, Any]) -> dict[str, Any]:
    """What the groups' defaults make of the keys of `model`."""
    model = config["model"]
    terms = {key: value for key, value in model["loss"].items() if key != "first_iteration"}
    decay = {"epochs": config["trainer"]["max_epochs"], "factor": model["decay"], "every": model["decay_every"]}
    return {
        "loss": {"_target_": "pignn_lightning.research.Loss", **terms},
        "optimizer": {"_target_": "torch.optim.Adam", "lr": model["learning_rate"], "fused": True},
        "scheduler": {"_target_": "pignn_lightning.research.StepDecay", **decay},
    }


Checked = TypeVar("Checked", bound=RunSettings)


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
