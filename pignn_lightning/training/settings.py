"""The configs of `train` and `evaluate`, checked before any work starts."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StrictBool, field_validator, model_validator

from pignn_lightning.configs import Count, NotNegative, Positive, Seed, Strict, rising, stock_config, stock_names
from pignn_lightning.data.settings import EvaluationData, NetworkSettings, NoiseSettings, TrainingData
from pignn_lightning.model.descriptions import unused_settings

IterationRange = Annotated[tuple[Count, Count], AfterValidator(rising)]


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
    """These are the keys of `model` that the optimisers' and schedulers' configs read."""

    learning_rate: Annotated[float, Field(gt=0, le=1e30)]
    decay: Annotated[float, Field(gt=0, le=1)]
    decay_every: Count | None


class ModelSettings(StepSettings):
    rule: dict[str, Any]
    loss: LossSettings
    train_iterations: IterationRange
    validation_iterations: Count | None = None
    clip: Positive | Literal["mean_demand"] | None

    @field_validator("rule")
    @classmethod
    def _without_inherited_sizes(cls, rule: dict[str, Any]) -> dict[str, Any]:
        """Drop the sizes of an f1 that is not used.

        A config with an f1 of its own inherits the stock f1's sizes, which are then neither used nor recorded.
        """
        unused = unused_settings(rule)
        if not unused:
            return rule
        models = [stock_config("model", name) for name in stock_names("model")]
        models += [stock_config("experiment", name).get("model", {}) for name in stock_names("experiment")]
        inherited = [key for key in unused if any(model.get("rule", {}).get(key) == rule[key] for model in models)]
        return {key: value for key, value in rule.items() if key not in inherited}


_SET_ELSEWHERE = {
    "logger": "use logger=csv, wandb or tensorboard",
    "default_root_dir": "use hydra.run.dir",
    "use_distributed_sampler": "the data module deals out the batches",
}


class TrainerSettings(BaseModel):
    model_config = ConfigDict(extra="allow", frozen=True)  # Lightning checks the rest

    accelerator: str
    devices: int | str | list[int]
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
    tags: list[Annotated[str, Field(min_length=1, max_length=64)]] = []  # as W&B limits them
    offline: StrictBool = False


class NetworkLists(Strict):
    networks: Annotated[list[str], Field(min_length=1)] | None = None
    test_networks: list[str] = []


class EvaluationScenarios(EvaluationData, NetworkLists):
    pass


class TrainingScenarios(TrainingData, EvaluationScenarios):
    pass


class RunSettings(Strict):
    """These are the settings that `train` and `evaluate` have in every task."""

    task: str
    network: NetworkSettings
    trainer: TrainerSettings
    logger: LoggerSettings
    seed: Seed
    threads: Count | None
    weights: str | None
    module: dict[str, Any]
    datamodule: dict[str, Any]

    def plain(self) -> dict[str, Any]:
        """Return the settings as dicts, lists, strings and numbers, so that a checkpoint loads with `weights_only`."""
        return self.model_dump(mode="json")


class Recipe(RunSettings):
    """These are the settings that `train` has in every task."""

    ckpt_path: str | None
    loss: dict[str, Any]
    optimizer: dict[str, Any]
    scheduler: dict[str, Any]
    callbacks: dict[str, Any] | None = None


class BenchmarkSettings(Strict):
    name: Literal["forward"]


class Settings(RunSettings):
    """These are the settings of `evaluate` in the default task."""

    task: Literal["forward"] = "forward"
    scenarios: NoiseSettings
    module: dict[str, Any] = {"_target_": "pignn_lightning.PhysicsInformedModule"}
    datamodule: dict[str, Any] = {"_target_": "pignn_lightning.ScenarioDataModule"}
    data: EvaluationScenarios
    model: ModelSettings
    iterations: Count
    benchmark: BenchmarkSettings | None = None


class TrainingSettings(Settings, Recipe):
    data: TrainingScenarios

    @model_validator(mode="before")
    @classmethod
    def _with_usual_parts(cls, config: Any) -> Any:
        """Add the loss, the optimiser and the scheduler where a config lacks them.

        A config from before these were groups has the keys of `model` alone.
        """
        try:
            return usual_parts(config) | config
        except (KeyError, TypeError):  # the fields say what is wrong
            return config


def usual_parts(config: dict[str, Any]) -> dict[str, Any]:
    """Return what the groups' defaults make of the keys of `model`."""
    model = config["model"]
    terms = {key: value for key, value in model["loss"].items() if key != "first_iteration"}
    decay = {"epochs": config["trainer"]["max_epochs"], "factor": model["decay"], "every": model["decay_every"]}
    return {
        "loss": {"_target_": "pignn_lightning.research.Loss", **terms},
        "optimizer": {"_target_": "torch.optim.Adam", "lr": model["learning_rate"], "fused": True},
        "scheduler": {"_target_": "pignn_lightning.research.StepDecay", **decay},
    }


def optimisation_arguments(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments that a run's plain settings give the LightningModule of either task."""
    scheduler = dict(settings["scheduler"])
    return {
        "loss": settings["loss"],
        "optimizer": settings["optimizer"] | {"_partial_": True},
        "scheduler_interval": scheduler.pop("interval", "epoch"),
        "scheduler": scheduler | {"_partial_": True} if scheduler else None,
        "clip": settings["model"]["clip"],
    }


def forward_arguments(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of `PhysicsInformedModule`, also from the settings of a run of any release."""
    model = settings["model"]
    return optimisation_arguments(usual_parts(settings) | settings) | {
        "train_iterations": model["train_iterations"],
        "first_iteration": model["loss"].get("first_iteration"),
        "validation_iterations": model.get("validation_iterations"),
        "iterations": settings["iterations"],
        "logarithmic_score": model["loss"]["logarithmic"],
        "iteration_seed": settings["seed"],
    }
