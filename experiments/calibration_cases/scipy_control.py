"""Our fit against SciPy's `least_squares`, with finite differences around EPANET's engine.

Both fit the same parameters under the same prior: roughness as a common term, a group's and a pipe's, and the loggers'
offsets. Each reads hourly pressures for a day.
"""

import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import approx_fprime, least_squares

from experiments.calibration_cases.simulated_truths import DAY, ONE_FIT, WHITE, Case, draw, head_error
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.engine import Engine, open_engine
from pignn_lightning.network.units import HOUR
from pignn_lightning.studies.calibration.groups import pipe_groups
from pignn_lightning.studies.calibration.method import calibrate_record
from pignn_lightning.studies.calibration.settings import PRIOR, RANGES
from pignn_lightning.studies.measurements.record import Floats

SPREAD = PRIOR.roughness["H-W"]
SAME_PARAMETERS = replace(ONE_FIT, total_spread=0, demand_spread=0, roughness_spread=SPREAD, throttles=0)
EQUAL = 1.1  # SciPy has finished once its head error is within this factor of ours
ACCURACY = 1e-5  # of EPANET's engine
DIFFERENCE = 0.05  # the step of the finite differences, in spreads, which is well above the engine's noise


class _Objective:
    """The residuals of the readings and of the prior. Parameters are in spreads."""

    def __init__(self, case: Case, engine: Engine) -> None:
        self.case = case
        self.engine = engine
        self.runs = 0
        self.pipes = np.flatnonzero(case.network.is_pipe)
        self.groups = pipe_groups(case.network, {}).of[self.pipes]
        self.ends = np.cumsum([1, self.groups.max() + 1, len(self.pipes), len(case.record.sensors)])
        self.nodes, self.datums = zip(*((each.index, each.datum) for each in case.record.sensors), strict=True)
        self.given = case.network.roughness.copy()
        for parameter, value in ((en.DURATION, DAY - HOUR), (en.REPORTSTEP, HOUR), (en.REPORTSTART, 0)):
            en.settimeparam(engine.handle, parameter, value)
        en.setoption(engine.handle, en.ACCURACY, ACCURACY)
        self.heads = self._run(self.given)

    def roughness(self, point: Floats) -> Floats:
        common, groups, own, _ = np.split(point, self.ends[:-1])
        values = self.case.network.roughness.copy()
        (low, high) = RANGES.roughness["H-W"]
        file = values[self.pipes]
        values[self.pipes] = (file * np.exp(SPREAD * (common + groups[self.groups] + own))).clip(low, file.clip(high))
        return values

    def __call__(self, point: Floats) -> Floats:
        """A change of an offset alone needs no run."""
        if ((roughness := self.roughness(point)) != self.given).any():
            self.heads = self._run(roughness)
        modelled = self.heads - self.datums + PRIOR.offset * point[self.ends[-2] :]
        return np.append((self.case.record.readings - modelled) / WHITE, point)

    def _run(self, roughness: Floats) -> Floats:
        """The project stays open, each run starts from the last one's flows, and only changed pipes are set."""
        engine = self.engine
        heads = []
        for link in np.flatnonzero(roughness != self.given).tolist():
            en.setlinkvalue(engine.handle, link + 1, en.ROUGHNESS, roughness[link])
        self.given = roughness
        self.runs += 1
        en.initH(engine.handle, en.NOSAVE)
        while True:
            engine.run()
            if engine.seconds.value % HOUR == 0:
                heads.append(engine.node_values(en.HEAD)[list(self.nodes)])
            engine.advance()
            if not engine.seconds.value:
                return np.array(heads) * self.case.network.units.length


class _Finished(Exception):
    pass


def race(name: str, seed: int, most_steps: int) -> dict[str, Any]:
    """CPU seconds. If SciPy never comes to our error, its time is that of its least error."""
    case = draw(name, seed, telemetry=False, step=HOUR, true_demands=True)
    head_error(case, case.network)  # which loads the kernels
    began = time.process_time()
    result = calibrate_record(case.network, case.record, SAME_PARAMETERS)
    seconds = time.process_time() - began
    error = head_error(case, result.network)
    steps = list[dict[str, float]]()
    with open_engine(case.path) as engine:
        objective = _Objective(case, engine)
        began = time.process_time()

        def differences(point: Floats) -> Floats:
            """SciPy asks for them at each point that it accepts, which is when we judge that point, off the clock."""
            nonlocal began
            now = time.process_time()
            reached = head_error(case, replace(case.network, roughness=objective.roughness(point)))
            steps.append({"seconds": now - began, "error": reached, "runs": objective.runs})
            began += time.process_time() - now
            if reached <= EQUAL * error or len(steps) > most_steps:
                raise _Finished
            return approx_fprime(point, objective, DIFFERENCE)

        with suppress(_Finished):
            differences(least_squares(objective, np.zeros(objective.ends[-1]), differences, method="trf").x)
    best = min(steps, key=lambda each: each["error"])
    return {
        "network": name,
        "parameters": int(objective.ends[-1]),
        "file_error": steps[0]["error"],
        "ours": {"seconds": seconds, "error": error},
        "scipy": best | {"steps": steps.index(best), "tried": len(steps) - 1, "equal": best["error"] <= EQUAL * error},
    }
