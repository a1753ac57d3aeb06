"""Fire flow: how much more each junction can give before a pressure falls to the service limit."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from pignn_lightning.errors import ConvergenceWarning, HydraulicWarning
from pignn_lightning.network.network import Network
from pignn_lightning.studies.planning.arguments import SERVICE_PRESSURE, checked_number, chosen, time_of
from pignn_lightning.studies.planning.fire_search import (
    first_flows,
    just_above,
    largest_flows,
    largest_flows_with_controls,
)
from pignn_lightning.studies.planning.fire_trials import ControlledFires, Fires
from pignn_lightning.studies.planning.load_case import LoadCase, blocks, notes_on_rules, with_fixed_demands
from pignn_lightning.studies.planning.settings import (
    FIRE_FLOW,
)
from pignn_lightning.wording import agreeing, named, sentence


def fireflow(
    network: Network,
    *,
    junctions: Iterable[str] | None = None,
    service_pressure: float = SERVICE_PRESSURE,
    required_flow: float | None = None,
    time: float | None = None,
    progress: bool = False,
) -> Any:
    """Find the fire flow that each junction can give before a pressure falls below the service pressure.

    The pressure must hold at the hydrant, and at every junction with demand that has it without a fire. The fire and
    every demand are drawn in full, whatever the demand model.

    Args:
        network: the `Network`.
        junctions: the IDs of the junctions at which to try a fire. By default, all are tried.
        service_pressure: the least pressure allowed, in m. The default is 20 psi.
        required_flow: in m³/s. If it is given, the column `passes` says which junctions can give this much.
        time: of the fire, in seconds from the start. By default, it is the time of peak demand.
        progress: show a progress bar.

    Returns:
        A data frame with a row for each junction, with its `available_flow` in m³/s and pressures in m.
        docs/engineering/planning.md describes every column.
    """
    import pandas as pd

    hydrants = chosen(network, junctions, "junction")
    limit = checked_number("service pressure", service_pressure)
    required = None if required_flow is None else checked_number("required flow", required_flow, 0)
    moment = LoadCase.at(network, time_of(network, time))
    case, starved = _with_full_demands(moment)
    start, state = case.base_state()
    static = np.where(starved, 0.0, state.pressures[0, : network.junction_count].numpy())
    served = moment.conditions.demands[0].numpy() > 0
    low = static < limit
    guarded = served & ~low & ~starved
    names = np.array([*network.junction_names, ""], dtype=object)
    parts = []
    pumps = np.zeros(len(network.pumps), dtype=bool)
    with tqdm(total=len(hydrants), unit="junction", delay=2, disable=not progress) as bar:
        for block in blocks(network, len(hydrants)):
            at = hydrants[block]
            first_trials = first_flows(network, at)
            if network.pressure_controls:
                controlled = ControlledFires(case, start, at)
                fires: Fires = controlled
                search = largest_flows_with_controls(controlled.switching, at, guarded, limit, first_trials)
            else:
                fires = Fires(case, start, at)
                search = largest_flows(fires, at, static, guarded, limit, first_trials)
            flows = np.where(low[at], 0.0, search[0])
            limiting = np.where(low[at], at, search[1])
            past_curve, unconverged = fires.flags(flows)
            part = {"junction": names[at], "available_flow": flows, "limiting_junction": names[limiting]}
            part |= {"static_pressure": static[at], "already_low": low[at]}
            if required is not None:
                pressures = fires(np.arange(len(at)), np.full(len(at), required))
                own = pressures[np.arange(len(at)), at]
                lowest = np.minimum(own, pressures[:, guarded].min(axis=1, initial=np.inf))
                passes = (flows >= required) | ((just_above(flows) >= required) & (lowest >= limit))
                part |= {"passes": passes & ~low[at], "pressure_left": own, "lowest_pressure_left": lowest}
            parts.append(pd.DataFrame(part | {"past_curve": past_curve.any(axis=1), "lower_bound": unconverged}))
            pumps |= past_curve.any(axis=0)
            bar.update(len(at))
    frame = pd.concat(parts, ignore_index=True)
    frame.attrs = {
        "time_s": case.time,
        "already_low": names[:-1][served & low].tolist(),
        "past_curve": [network.pump_names[pump] for pump in np.flatnonzero(pumps)],
        "notes": notes_on_rules(network, "fire"),
    }
    for category, message in cautions(frame).items():
        warnings.warn(message, category, stacklevel=2)
    return frame


def cautions(frame: Any) -> dict[type[Warning], str]:
    """Return what a reader of these fire flows must be told, by the kind of warning."""
    found: dict[type[Warning], str] = {}
    if frame.past_curve.any():
        pumps = frame.attrs["past_curve"]
        does = agreeing(len(pumps), "runs past the end of its curve", "run past the ends of their curves")
        found[HydraulicWarning] = sentence(
            f"{named('pump', pumps)} {does} at the fire flow of {named('junction', frame.junction[frame.past_curve])}, "
            "so that flow may not be there; see the column past_curve"
        )
    if frame.lower_bound.any():
        found[ConvergenceWarning] = (
            f"With a larger fire at {named('junction', frame.junction[frame.lower_bound])}, the controls on pressure "
            "keep switching or the solver does not converge, so more may be available; see the column lower_bound."
        )
    return found


def _with_full_demands(case: LoadCase) -> tuple[LoadCase, np.ndarray]:
    """Fix every demand at its full value, and mark the starved junctions, which keep what they get.

    A junction is starved if its demand cannot reach it at any pressure.
    That happens only where demand depends on pressure, in a zone that is cut off or is fed at a limited rate.
    """
    fixed = replace(case, network=with_fixed_demands(case.network))
    starved = np.zeros(case.network.junction_count, dtype=bool)
    if not case.network.pressure_driven:
        return fixed, starved
    state = fixed.solve()
    if not state.converged.all():
        starved = state.unsupplied[0].numpy()
        usual = case.solve()
        wanted = case.conditions.demands
        shares = case.network.delivered_share(usual.pressures[:, : len(starved)].numpy(), np.arange(len(starved)))
        shares = FIRE_FLOW.starved_demand_share * shares * ~usual.unsupplied.numpy()
        demands = torch.where(torch.from_numpy(starved) & (wanted > 0), wanted * torch.from_numpy(shares), wanted)
        fixed = fixed.changed(demands=demands)
    return fixed, starved
