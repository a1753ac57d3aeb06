"""Physics-informed graph networks that emulate EPANET, beside an exact, batched and differentiable solver.

Train a model under a Lightning Trainer (`PhysicsInformedModule` on a `ScenarioDataModule`, or for the sensors task
`StateEstimationModule` on a `ReadingsDataModule`). Or read a `Network`, and then ask for its steady states (`solve`,
`Emulator`), run it through time (`simulate`), study it (`fireflow`, `criticality`, `design`), or hold it against
measurements (`calibrate`, `estimate`, `leaks`). Every value is in SI units: metres, seconds, m³/s, and pressures in
metres of head.

These names are the public Python interface, with those of `pignn_lightning.research`. Every other submodule is
internal.

The framework is in `model/`, `data/`, `training/`, `evaluation/` and `sensors/`, and the physics in `network/`,
`hydraulics/` and `simulation/`. `formats/` reads files, `studies/` has the tools built on the solver, `reports/` every
page, and `commands/` the `pignn` command. `errors`, `wording`, `files` and `configs` serve them all, and `hydra_app`
serves `train` and `evaluate`. Folders group by subject, so they do not show the order of imports: a page in `reports/`
comes after what it shows, and `data/synthetic/` needs only `network/`. tests/test_layers.py lists that order.
"""

import importlib
from typing import TYPE_CHECKING

from pignn_lightning.errors import ConvergenceWarning, HydraulicWarning, InputError

__all__ = [
    "ConvergenceWarning",
    "Emulator",
    "HydraulicWarning",
    "InputError",
    "Network",
    "PhysicsInformedModule",
    "ReadingsDataModule",
    "Run",
    "ScenarioDataModule",
    "State",
    "StateEstimationModule",
    "calibrate",
    "criticality",
    "design",
    "estimate",
    "fireflow",
    "leaks",
    "simulate",
    "solve",
]

#: These import PyTorch, which takes seconds, so each is loaded when it is first used. `pignn --help` uses none.
_MODULES = {
    "Emulator": "emulator",
    "Network": "formats.inp.interface",
    "PhysicsInformedModule": "training.module",
    "ReadingsDataModule": "sensors.datamodule",
    "Run": "simulation.run",
    "ScenarioDataModule": "data.datamodule",
    "State": "hydraulics.state",
    "StateEstimationModule": "sensors.module",
    "calibrate": "studies.calibration.interface",
    "criticality": "studies.planning.closures",
    "design": "studies.planning.least_cost",
    "estimate": "studies.estimation.estimate",
    "fireflow": "studies.planning.fire",
    "leaks": "studies.leakage.search",
    "simulate": "simulation.simulator",
    "solve": "hydraulics.solver",
}

if TYPE_CHECKING:
    from pignn_lightning.data.datamodule import ScenarioDataModule
    from pignn_lightning.emulator import Emulator
    from pignn_lightning.formats.inp.interface import Network
    from pignn_lightning.hydraulics.solver import solve
    from pignn_lightning.hydraulics.state import State
    from pignn_lightning.sensors.datamodule import ReadingsDataModule
    from pignn_lightning.sensors.module import StateEstimationModule
    from pignn_lightning.simulation.run import Run
    from pignn_lightning.simulation.simulator import simulate
    from pignn_lightning.studies.calibration.interface import calibrate
    from pignn_lightning.studies.estimation.estimate import estimate
    from pignn_lightning.studies.leakage.search import leaks
    from pignn_lightning.studies.planning.closures import criticality
    from pignn_lightning.studies.planning.fire import fireflow
    from pignn_lightning.studies.planning.least_cost import design
    from pignn_lightning.training.module import PhysicsInformedModule
else:  # hidden from type checkers, which would otherwise accept any misspelt name

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
