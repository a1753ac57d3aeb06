"""Controls on a junction's pressure, in a batch of steady states. The twin is the time loop's `switch_by_pressure`."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.constants import CONTROL_ROUNDS, HEAD_MARGIN
from pignn_lightning.hydraulics.state import Sizes, State, overwritten
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.network import Network
from pignn_lightning.network.pump_speeds import speed_of_action

#: A solver of this type solves some samples of a batch. It is given their conditions, and their numbers in the batch.
Solver = Callable[[Conditions, Tensor], State]

_COMMANDED = ("statuses", "pump_speeds", "valve_settings")


def solve_controlled(
    network: Network, conditions: Conditions, solver: Solver, out_of_service: Tensor | None = None
) -> tuple[State, Conditions]:
    """Solve, let the controls on pressure act, and solve again the samples in which one did, until none does.

    `out_of_service` [samples, links] marks links that are closed whatever a control says. Returns the states, and
    the conditions as the controls left them. A sample whose controls keep switching is not converged.
    """
    state, conditions, cycling = switched_by_pressure(network, conditions, solver, out_of_service)
    if len(cycling):
        state = replace(state, converged=state.converged.index_fill(0, cycling, False))
    return state, conditions


def switched_by_pressure(
    network: Network, conditions: Conditions, solver: Solver, out_of_service: Tensor | None = None
) -> tuple[State, Conditions, Tensor]:
    """Do as `solve_controlled` does, but list the samples whose controls keep switching, and do not mark them."""
    if out_of_service is not None:
        out_of_service = torch.as_tensor(out_of_service, device=conditions.device)
        conditions = replace(conditions, statuses=torch.where(out_of_service, CLOSED, conditions.statuses))
    count = len(conditions)
    samples = torch.arange(count, device=conditions.device)
    state = latest = solver(conditions, samples)
    if not network.pressure_controls:
        return state, conditions, samples[:0]

    conditions = replace(
        conditions, **{name: getattr(conditions, name).expand(count, -1).clone() for name in _COMMANDED}
    )
    for turn in range(CONTROL_ROUNDS + 1):
        samples = samples[_switch(network, conditions, samples, latest.heads, out_of_service)]
        if not len(samples) or turn == CONTROL_ROUNDS:
            break
        latest = solver(conditions.take(samples), samples)
        state = overwritten(state, samples, latest)
    return replace(state, _sizes=Sizes.of(conditions)), conditions, samples


def _switch(
    network: Network, conditions: Conditions, samples: Tensor, heads: Tensor, out_of_service: Tensor | None
) -> Tensor:
    """Let each control act in turn on `conditions`, in place. Returns which of the samples any of them changed."""
    settings = {pump.link: conditions.pump_speeds[:, i] for i, pump in enumerate(network.pumps)}
    pumps = set(settings)
    settings |= {valve.link: conditions.valve_settings[:, i] for i, valve in enumerate(network.valves)}
    changed = torch.zeros_like(samples, dtype=torch.bool)
    for control in network.pressure_controls:
        link = control.action.link
        status = control.action.status
        setting = speed_of_action(control.action) if link in pumps else control.action.setting
        excess = heads[:, control.node] - (network.elevations[control.node] + control.value)
        due = (excess if control.trigger == "below" else -excess) <= HEAD_MARGIN
        if out_of_service is not None:
            due &= ~out_of_service[:, link].expand(len(conditions))[samples]
        changed |= due & (conditions.statuses[samples, link] != status)
        conditions.statuses[samples[due], link] = status
        if setting is not None:
            changed |= due & (settings[link][samples] != setting)
            settings[link][samples[due]] = setting
    return changed
