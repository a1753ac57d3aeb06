"""The configs of `train` and `evaluate` with task=sensors, checked before any work starts."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from pignn_lightning.configs import Count, NotNegative, Positive, Seed, Strict, Workers
from pignn_lightning.training.settings import Recipe, RunSettings, StepSettings

Chance = Annotated[float, Field(ge=0, le=1)]
Share = Annotated[float, Field(gt=0, le=1)]
Spread = Annotated[float, Field(ge=0, le=2)]


def _unused(instead: str) -> BeforeValidator:
    def check(value: Any) -> None:
        if value not in (None, []):
            raise ValueError(f"task=sensors has no use for it; {instead}")

    return BeforeValidator(check)


class PlacementSettings(Strict):
    placement: Literal["random", "informative", "table"]
    share: Share = 0.05
    seed: Seed = 0
    path: str | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> "PlacementSettings":
        if self.placement == "table" and self.path is None:
            raise ValueError("sensors=table needs sensors.path=FILE")
        if self.placement != "table" and self.path is not None:
            raise ValueError("a path belongs to sensors=table")
        return self


class VariationSettings(Strict):
    total_spread: Spread
    demand_spread: Spread
    roughness_spread: Spread
    leak_chance: Chance
    smallest_leak: NotNegative
    largest_leak: NotNegative
    closure_chance: Chance
    pressure_noise: Positive
    flow_noise: Positive
    dropout: Annotated[float, Field(ge=0, lt=1)]
    unknown_states: Chance

    @model_validator(mode="after")
    def _rising(self) -> "VariationSettings":
        if self.smallest_leak > self.largest_leak:
            raise ValueError("smallest_leak is larger than largest_leak")
        return self


class SampleSettings(Strict):
    samples: Count
    validation: Count
    seed: Seed
    batch_size: Count
    fresh: StrictBool
    num_workers: Workers = 0


class ReadingsArguments(SampleSettings):
    """These are the arguments of `ReadingsDataModule`."""

    sensors: str | list[str]
    share: Share
    placement_seed: Seed
    steps: Count
    training_seed: Seed
    split: Literal["test", "evaluation"]


class DataSettings(SampleSettings):
    scenarios: Annotated[None, _unused("set data.samples for the test, or model.steps for each epoch")] = None
    networks: Annotated[None, _unused("a model belongs to one network")] = Field(None, exclude=True)
    test_networks: Annotated[None, _unused("a model belongs to one network")] = Field(None, exclude=True)


class EstimatorSettings(StepSettings):
    estimator: dict[str, Any]
    batch_size: Count
    steps: Count
    clip: Positive | None


class SensorSettings(RunSettings):
    """These are the settings that `train` and `evaluate` both have."""

    task: Literal["sensors"]
    module: dict[str, Any] = Field({"_target_": "pignn_lightning.StateEstimationModule"})
    datamodule: dict[str, Any] = Field({"_target_": "pignn_lightning.ReadingsDataModule"})
    sensors: PlacementSettings
    scenarios: VariationSettings
    data: DataSettings
    model: EstimatorSettings
    baselines: StrictBool
    iterations: Annotated[None, _unused("its models do not iterate")] = None

    @model_validator(mode="after")
    def _in_32_bits(self) -> "SensorSettings":
        if str(precision := getattr(self.trainer, "precision", 32)) not in ("32", "32-true"):
            raise ValueError(f"The models of task=sensors compute in 32 bits, so they cannot use precision={precision}")
        return self


class SensorEvaluation(SensorSettings):
    @model_validator(mode="before")
    @classmethod
    def _without_recipe(cls, config: Any) -> Any:
        """Drop the groups of training.

        One file sets the task's groups for both commands, and `evaluate` has no use for some.
        """
        return {key: value for key, value in config.items() if key not in ("loss", "optimizer", "scheduler")}


class SensorTraining(SensorSettings, Recipe):
    pass
