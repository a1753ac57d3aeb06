"""What every update rule is, and the checks of a rule's settings."""

import inspect
from collections.abc import Iterator
from itertools import islice
from typing import Any

from pignn_lightning.errors import InputError, listing
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.model.arguments import Described
from pignn_lightning.model.estimate import FlowEstimate
from pignn_lightning.model.own import steps_from_iterate
from pignn_lightning.network.network import Network


class UpdateRule(Described):
    """This is a way to improve an estimate of the flows, which the framework applies K times.

    A rule of your own defines `iterate(samples)`, which takes `Samples` and yields the flows [samples, links] in m³/s
    after each iteration, without end. That is adapted to `steps`, which is all that the framework asks of any rule.

    Args:
        settings: the keyword arguments that build the rule again, which are stored with its weights.
    """

    name: str
    _f1_settings: tuple[str, ...] = ()  # These settings shape the stock f1, and nothing else.

    def __init_subclass__(cls) -> None:
        """Give a subclass a name of its own, and let its `iterate` replace the `steps` of a stock parent."""
        super().__init_subclass__()
        cls.name = vars(cls).get("name", cls.__name__)
        nearest = next(vars(kind) for kind in cls.__mro__ if vars(kind).keys() & {"iterate", "steps"})
        if "steps" not in nearest:
            cls.steps = UpdateRule.steps  # type: ignore[method-assign]

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = settings
        self.supervised = False  # whether a simulator's answers have ever trained these weights

    def _use_own(self, f1: Any) -> None:
        """Take an f1 of the user's in place of the stock one, and refuse the settings that only the stock one has."""
        stock = next(kind for kind in type(self).__mro__ if "_f1_settings" in vars(kind))
        defaults = inspect.signature(stock.__init__).parameters  # type: ignore[misc]
        unused = self._f1_settings if type(self) is stock else ()  # a subclass may have passed them to its f1
        for key in unused:
            if self.settings[key] != defaults[key].default:
                raise InputError(unused_with_own_f1(key))
        self.f1 = f1
        self.settings["f1"] = type(f1).__name__

    def steps(self, problem: Problem) -> Iterator[FlowEstimate]:
        """Yield the estimate after each iteration, without end."""
        return steps_from_iterate(self, problem)

    def unrolled(self, problem: Problem, iterations: int) -> list[FlowEstimate]:
        """Return the estimates after iterations 1 to K."""
        return list(islice(self.steps(problem), iterations))

    def forward(self, problem: Problem, iterations: int) -> FlowEstimate:
        """Return the estimate after iteration K."""
        return next(islice(self.steps(problem), iterations - 1, None))

    @property
    def title(self) -> str:
        return f"{self.name} with {self.settings['f1']}" if "f1" in self.settings else self.name

    def check(self, network: Network) -> None:
        """Refuse a network that this rule cannot model."""
        if others := network.elements_beyond_pipes():
            raise InputError(
                f"model={self.title} handles pipes and reservoirs only, and {network.name} has {listing(others)}. "
                "Use model=projected."
            )


def unused_with_own_f1(key: str) -> str:
    return f"model.rule.{key} shapes the stock f1, so it has no effect on your own. Give your f1 a setting of its own."


def checked_whole_number(key: str, value: int, least: int, most: int) -> int:
    if type(value) is not int or not least <= value <= most:
        raise InputError(f"model.rule.{key} must be a whole number from {least} to {most}.")
    return value


def checked_number(key: str, value: float, least: float, most: float) -> float:
    if type(value) not in (int, float) or not least <= value <= most:
        raise InputError(f"model.rule.{key} must be a number from {least:g} to {most:g}.")
    return value


def checked_sizes(width: int, layers: int) -> dict[str, int]:
    return {
        "width": checked_whole_number("width", width, 1, 4096),
        "layers": checked_whole_number("layers", layers, 0, 64),
    }


def checked_flags(**settings: bool) -> dict[str, bool]:
    for key, value in settings.items():
        if type(value) is not bool:
            raise InputError(f"model.rule.{key} must be true or false.")
    return settings
