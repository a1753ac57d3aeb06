"""Comparing our steady state with EPANET's, so that `pignn predict` can say where they differ."""

from pathlib import Path

import numpy as np

from pignn_lightning.formats.inp.engine import converged_answer
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.constants import FLOW_MARGIN
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.network.network import Network
from pignn_lightning.wording import named

#: Two states are the same if Σ|difference| / Σ|value| is at most this. It was chosen by judgement, and not tuned.
AGREEMENT = 1e-4


def disagreement(network: Network, path: Path, encoding: str | None = None) -> str | None:
    """Say so if EPANET ends time zero in another state than ours.

    With pumps and valves, EPANET's rules can allow more than one state, and which one a solver reaches depends
    on its path. EPANET's answer is only compared; it never enters ours.
    """
    if not (network.pumps or network.valves or network.check_valves):
        return None
    ours = solve_conditions(network, Conditions.of(network))
    try:
        theirs = converged_answer(path, encoding=encoding)
    except ArithmeticError:
        return "EPANET 2.3 does not converge on this file at time zero, so its results may differ."
    # No flow decides the head of a node that no water reaches.
    idle = np.ones(len(network.node_names), dtype=bool)
    carrying = np.maximum(ours.flows[0].abs().numpy(), np.abs(theirs.flows) * network.units.flow) > FLOW_MARGIN
    idle[network.starts[carrying]] = idle[network.ends[carrying]] = False
    heads = np.where(idle, theirs.heads, ours.heads[0].numpy() / network.units.length)
    if not ours.converged.all():
        return None
    if theirs.distance(heads * network.units.length, ours.flows[0], network.units) <= AGREEMENT:
        return None
    nodes = [network.node_names[i] for i in np.argsort(-np.abs(heads - theirs.heads))[:3]]
    return (
        f"At time zero EPANET 2.3 ends in a different state, most of all at {named('node', nodes)}. An idle valve or a "
        "constant-power pump can allow more than one; compare with EPANET under DAMPLIMIT 0.01."
    )
