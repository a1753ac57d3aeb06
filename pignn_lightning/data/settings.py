"""The settings that choose a network and its scenarios, and the numbers of the data that no config sets."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import AfterValidator, Field, StrictBool, model_validator

from pignn_lightning.configs import Count, NotNegative, Positive, Seed, Strict, Workers, rising


@dataclass(frozen=True)
class ScenarioSettings:
    """These are the numbers of the scenarios and of EPANET's answers to them.

    Each was chosen by judgement, unless it says.
    """

    sample_seconds: int = 1800  # The samples are this far apart, as in the paper.
    protocol_scenarios: int = 30  # The paper evaluates on this many scenarios (section 4.1).
    protocol_samples: int = 672  # Each of the paper's scenarios has this many samples.
    training_scenarios: int = 20  # A training run has this many scenarios, as in conf/train.yaml.
    training_samples: int = 96  # Each scenario of a training run has this many samples.
    #: One scenario in this many is for validation, and another for the test. The paper's split is 60:20:20.
    held_out_one_in: int = 5
    #: A diameter is at least this share of the file's. Only noise far beyond the presets reaches it.
    least_diameter: float = 0.2
    level_range: tuple[float, float] = (0.05, 0.95)  # the shares of a tank's range between which its level is drawn
    accuracy: float = 1e-5  # EPANET's ACCURACY; it is the lowest that a file may set
    trials: int = 100  # EPANET's TRIALS
    # Pairs of FLOWCHANGE in m³/s and HEADERROR in m, tightest first. Rounding keeps EPANET from the first at times.
    criteria: tuple[tuple[float, float], ...] = ((1e-4 / 3600, 1e-8), (1e-6, 1e-6), (0.0, 0.0))
    level_margin: float = 1e-7  # m; EPANET refuses a level that rounding has put beyond a limit
    lost_water: float = 1e-3  # a share of the total flow; more means that closed links have cut a demand off


SCENARIOS = ScenarioSettings()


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
        given = set(self.model_dump(exclude_none=True)) - {"name"}
        generated = {"junctions", "elements"}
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


class EvaluationData(Strict):
    scenarios: Count
    samples: Count
    seed: Seed
    num_workers: Workers = 0


class TrainingData(EvaluationData):
    scenarios: Annotated[int, Field(ge=3, strict=True)]  # one for each split
    batch_size: Count
    fresh: StrictBool
