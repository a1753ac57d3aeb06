"""Every network of the `epyt` package at time zero and through time, against EPANET 2.3."""

import warnings
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from experiments.common import Experiment, start
from experiments.generalisation import TELLING
from experiments.measure import shipped_and_untrained
from experiments.through_time import epanet_run
from pignn_lightning import Emulator, InputError, Network, State, simulate, solve
from pignn_lightning.commands.predict.epanet_comparison import AGREEMENT, disagreement
from pignn_lightning.emulator import ITERATIONS
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.engine import Answer, converged_answer, open_engine, relative_error
from pignn_lightning.formats.inp.shipped import epyt_folder
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.model.conjugate import ConjugateRule
from pignn_lightning.model.kernels.runner import Effort
from pignn_lightning.model.projected import kernel_for
from pignn_lightning.model.rule import UpdateRule

SAMPLES = 32  # with noise of 0.1 on each demand


def distance(network: Network, state: State, answer: Answer) -> float:
    return answer.distance(state.heads[0], state.flows[0], network.units)


def reference(network: Network, path: Path, state: State) -> Answer:
    """EPANET drives a demand that is cut off through closed links, so it runs without those, and their zone's heads."""
    with open_engine(path) as engine:
        for node in (state.unsupplied[0].nonzero()[:, 0] + 1).tolist():
            for category in range(1, en.getnumdemands(engine.handle, node) + 1):
                en.setbasedemand(engine.handle, node, category, 0)
        answer = engine.converge()
    void = (state.pressures[0] == 0).numpy() & bool(state.unsupplied.any())
    return replace(answer, heads=np.where(void, network.elevations / network.units.length, answer.heads))


def _elements(network: Network) -> str:
    counts = Counter(valve.kind for valve in network.valves)
    counts.update(
        pump=len(network.pumps),
        CV=len(network.check_valves),
        tank=len(network.tanks),
        emitter=len(network.emitters),
    )
    return ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)


def noisy_samples(network: Network) -> Conditions:
    noise = np.random.default_rng(0).normal(1, 0.1, (SAMPLES, network.junction_count))
    return Conditions.of(network, demands=network.demands * noise)


def conjugate_errors(network: Network, conditions: Conditions, exact: NDArray[np.float64]) -> dict[int, float]:
    """The worst flow error of conjugate gradients from the warm start, by K."""
    control = partial(Emulator(ConjugateRule(warm=True)).predict, network, demands=conditions.demands, refine=False)
    return {k: max(map(relative_error, control(iterations=k).flows.numpy(), exact)) for k in (TELLING, ITERATIONS)}


def model_alone(network: Network, rules: dict[str, UpdateRule]) -> dict[str, Any]:
    """Flows against the exact solver's in the worst of the noisy samples, by rule and K; and what they cost."""
    conditions = noisy_samples(network)
    exact = solve_conditions(network, conditions).flows.numpy()
    found: dict[str, Any] = {"conjugate": conjugate_errors(network, conditions, exact)}
    for name in ("untrained", "shipped"):
        kernel = kernel_for(rules[name], network)
        assert kernel is not None
        answers = {k: kernel.answers(conditions, Effort(k), raw=False) for k in (0, TELLING, ITERATIONS)}
        found[name] = {k: max(map(relative_error, answer.flows, exact)) for k, (answer, _) in answers.items()}
        found |= {"factorisations": int(answers[ITERATIONS][1].max()), "own_factorisations": kernel.search()[1]}
    checked = Emulator(rules["shipped"]).predict(network, demands=conditions.demands)
    return found | {"finished_share": float((checked.method == "exact").mean())}


def through_time(network: Network, path: Path) -> dict[str, Any]:
    ours = simulate(network, quantities=["pressures"])
    theirs = epanet_run(path)
    count = len(theirs.times)
    return {
        "hours": network.times.duration / 3600,
        "tanks": len(network.tanks),
        "switches": len(ours.events),
        "levels": float(np.abs(ours.tank_levels[0, :count].numpy() - theirs.levels).max(initial=0)),
        "median_pressure": float(np.median(np.abs(ours.pressures[0, :count].numpy() - theirs.pressures))),
        "epanet_converges": bool(theirs.converged),
        "failure": None if ours.failures.empty else ours.failures.cause[0],
    }


def compare(path: Path, rules: dict[str, UpdateRule]) -> dict[str, Any]:
    try:
        network = Network.from_inp(path)
    except InputError as error:
        return {"network": path.stem, "refused": str(error).replace(str(path), path.name)}
    answer = reference(network, path, exact := solve(network))
    row = {
        "network": path.stem,
        "junctions": network.junction_count,
        "elements": _elements(network),
        "exact": distance(network, exact, answer),
        "default": distance(network, Emulator.load().predict(network), answer),
        **model_alone(network, rules),
        "through_time": through_time(network, path) if network.times.duration else None,
        "flag": None,
    }
    if not exact.converged.all():
        row["flag"] = "not converged"
    elif (noted := disagreement(network, path)) or row["exact"] > AGREEMENT:
        row["flag"] = "differs from EPANET" if noted else "idle heads differ"
        try:
            row["damped"] = distance(network, exact, converged_answer(path, damped=True))
        except ArithmeticError:
            row["damped"] = None
    return row


def public_networks(experiment: Experiment) -> None:
    """Compare the exact solver, the default method, the model alone and `simulate` with converged EPANET."""
    paths = sorted(epyt_folder().rglob("*.inp"), key=lambda path: path.stem.lower())
    if experiment.quick:
        paths = [path for path in paths if path.stem in ("Hanoi", "Net1", "Net1broken")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # each row records what they would say
        experiment.save(rows=[compare(path, shipped_and_untrained()) for path in paths])


if __name__ == "__main__":
    start("public_networks", public_networks)
