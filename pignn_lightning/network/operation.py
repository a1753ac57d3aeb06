"""How a network is run through time: its controls, its rules and the price of pumping. All values are SI."""

from dataclasses import dataclass, field

from pignn_lightning.network.units import DAY as DAY

#: `TRIGGERS` lists what a simple control watches, `QUANTITIES` what a rule's clause reads, and `RELATIONS` how it
#: compares.
TRIGGERS = ("below", "above", "time", "clock")
QUANTITIES = (
    *("demand", "head", "pressure", "fill time", "drain time"),  # of a node; a tank's pressure is its level
    *("flow", "status", "setting"),  # of a link
    *("system demand", "time", "clock"),
)
RELATIONS = ("=", "<>", "<=", ">=", "<", ">")


@dataclass(frozen=True)
class Action:
    """An action gives a link a status and, unless `setting` is None, a speed or a setting."""

    link: int
    status: int
    setting: float | None = None


@dataclass(frozen=True)
class Control:
    """A simple control, which acts at a time or a level.

    `value` is in seconds, or in metres above the node's elevation.
    """

    name: str
    trigger: str
    value: float
    action: Action
    node: int = -1


@dataclass(frozen=True)
class Clause:
    """One condition of a rule, which compares a quantity with a value. As in EPANET, OR binds more tightly than AND."""

    after_or: bool
    quantity: str
    index: int  # This is the number of the node or link that the clause reads.
    relation: str
    value: float
    unit: float = 1.0  # the file's unit for the value; EPANET compares to a thousandth of it


@dataclass(frozen=True)
class Rule:
    name: str
    clauses: tuple[Clause, ...]
    then: tuple[Action, ...]
    otherwise: tuple[Action, ...] = ()
    priority: float = 0.0


@dataclass(frozen=True)
class Tariff:
    """The efficiency, price and price pattern of the pumps that have none of their own."""

    efficiency: float = 0.75
    price: float = 0.0  # per kWh
    pattern: str | None = None
    demand_charge: float = 0.0  # per kW of the peak
    specific_gravity: float = 1.0


@dataclass(frozen=True)
class Operation:
    controls: tuple[Control, ...] = ()
    rules: tuple[Rule, ...] = ()
    tariff: Tariff = Tariff()
    undo: tuple[Action, ...] = ()  # These actions undo the controls of time zero, and so restore the file's state.
    disabled_controls: tuple[Control, ...] = field(default=(), repr=False)  # These controls never act.

    @property
    def links(self) -> tuple[int, ...]:
        """Return the links that a control or a rule switches."""
        ruled = (action.link for rule in self.rules for action in (*rule.then, *rule.otherwise))
        return tuple(sorted({*(control.action.link for control in self.controls), *ruled}))
