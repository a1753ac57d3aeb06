"""Criticality: what it costs the customers to take each link, or each valve segment, out of service."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from tqdm import tqdm

from pignn_lightning.errors import ConvergenceWarning, InputError, listing
from pignn_lightning.network.network import Network
from pignn_lightning.planning.common import SERVICE_PRESSURE, Case, checked_number, chosen, time_of
from pignn_lightning.planning.outages import Harm, Outage, harm_at_one_time, harm_through_time
from pignn_lightning.planning.segments import segments_of

_NOISE = 1e-6  # of the total demand; a loss under this is rounding


def criticality(
    network: Network,
    *,
    pipes: Iterable[str] | None = None,
    links: Iterable[str] | None = None,
    isolation_valves: Any = None,
    service_pressure: float = SERVICE_PRESSURE,
    time: float | None = None,
    from_time: float | None = None,
    to_time: float | None = None,
    duration: float | None = None,
    progress: bool = False,
) -> Any:
    """Close each pipe in turn under pressure-dependent demand. Returns a data frame in SI units, the worst first.

    `links`, in place of `pipes`, may name pumps and valves too. With `isolation_valves`, which are pairs of a link
    and the node beside which it has one, whole valve segments are closed.

    It is at one `time` in seconds, by default that of peak demand. Or the outage lasts from `from_time` to `to_time`,
    by default for good, and the network is simulated to the end of `duration`. A network with fixed demands gets all
    its demand at the service pressure. docs/planning.md describes the columns.
    """
    import pandas as pd

    names, outages = _outages(network, pipes, links, isolation_valves)
    limit = checked_number("service pressure", service_pressure)
    if (time is not None) if from_time is not None else (duration, to_time) != (None, None):
        raise InputError("Give either one time, or a time to simulate from and perhaps an end and a duration.")
    if not network.pressure_driven:
        network = network.with_pressure_demand(minimum=0, required=max(limit, 0.1))
    if from_time is None:
        time = time_of(network, time)
        total, harms = harm_at_one_time(Case.at(network, time), outages, limit)
    else:
        time, end = time_of(network, from_time), None if to_time is None else time_of(network, to_time)
        total, harms = harm_through_time(network, outages, limit, time, end, duration)
    found: list[Harm] = []
    with tqdm(total=len(outages), unit="closure", delay=2, disable=not progress) as bar:
        for harm in harms:
            found.append(harm)
            bar.update()
    lost = np.array([harm.lost if abs(harm.lost) > _NOISE * total else 0.0 for harm in found])
    results = {
        "demand_lost" if from_time is None else "volume_lost": lost,
        "share_lost": lost / (total or 1),
        "cut_off": [len(harm.cut_off) for harm in found],
        "low_pressure": [len(harm.low) for harm in found],
        "converged": [not harm.failure for harm in found],
        "cut_off_junctions": [harm.cut_off for harm in found],
        "low_pressure_junctions": [harm.low for harm in found],
    }
    subject = next(iter(names))
    frame = pd.DataFrame({subject: names[subject], "rank": 0} | results | names)
    order = np.lexsort((-frame.low_pressure, -frame.cut_off, -frame.share_lost.round(9)))
    frame = frame.iloc[order].reset_index(drop=True).assign(rank=np.arange(1, len(frame) + 1))
    failures = {names[subject][row]: found[row].failure for row in order if found[row].failure}
    frame.attrs = {"time_s": time, "total_demand": total, "failures": failures}
    if failures:
        warnings.warn(f"{failure_message(frame)} See `converged`.", ConvergenceWarning, stacklevel=2)
    return frame


def failure_message(frame: Any) -> str:
    subject, failures = frame.columns[0], frame.attrs["failures"]
    first, cause = next(iter(failures.items()))
    message = f"With {subject} {first} closed there is no converged answer, since {cause}."
    if len(failures) > 1:
        message += f" Nor is there one for {subject} {listing(map(str, list(failures)[1:]))}."
    return message


def _outages(
    network: Network, pipes: Iterable[str] | None, links: Iterable[str] | None, isolation_valves: Any
) -> tuple[dict[str, list[Any]], list[Outage]]:
    """The columns that say what each row is about, and its outage."""
    if pipes is not None and links is not None:
        raise InputError("Give either pipes or links; links may name pipes, pumps and valves alike.")
    of_pipes = pipes is not None or (links is None and isolation_valves is None)
    failing = (chosen(network, pipes, "pipe") if of_pipes else chosen(network, links, "link")).tolist()
    link_names, node_names = network.link_names, network.node_names
    if isolation_valves is None:
        names: dict[str, list[Any]] = {"pipe" if of_pipes else "link": [link_names[link] for link in failing]}
        if not of_pipes:
            kinds = {pump.link: "pump" for pump in network.pumps} | {valve.link: "valve" for valve in network.valves}
            names["kind"] = [kinds.get(link, "pipe") for link in failing]
        return names, [Outage([link], []) for link in failing]

    every, wanted = pipes is None and links is None, set(failing)
    numbered = enumerate(segments_of(network, isolation_valves), start=1)
    segments = {number: segment for number, segment in numbered if every or not wanted.isdisjoint(segment.links)}
    names = {
        "segment": list(segments),
        "links": [[link_names[link] for link in segment.links] for segment in segments.values()],
        "nodes": [[node_names[node] for node in segment.nodes] for segment in segments.values()],
        "valves": [
            [f"{link_names[link]}@{node_names[node]}" for link, node in segment.valves] for segment in segments.values()
        ],
    }
    junctions = network.junction_count
    return names, [
        Outage(segment.closed_links, [node for node in segment.nodes if node < junctions])
        for segment in segments.values()
    ]
