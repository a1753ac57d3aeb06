"""Criticality: what it costs the customers to take each link, or each valve segment, out of service."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from tqdm import tqdm

from pignn_lightning.errors import ConvergenceWarning, InputError
from pignn_lightning.network.elements import LEAST_REQUIRED_PRESSURE
from pignn_lightning.network.network import Network
from pignn_lightning.studies.planning.arguments import SERVICE_PRESSURE, checked_number, chosen, time_of
from pignn_lightning.studies.planning.load_case import LoadCase, notes_on_rules
from pignn_lightning.studies.planning.outages import Impact, Outage, impact_at_one_time, impact_through_time
from pignn_lightning.studies.planning.segments import segments_of
from pignn_lightning.studies.planning.settings import (
    CRITICALITY,
)
from pignn_lightning.wording import named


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
    """Close each pipe in turn, and rank the pipes by the demand that is then not delivered.

    Demand depends on pressure. If the network's own does not, it is met in full at the service pressure, and not at all
    at zero.

    Args:
        network: the `Network`.
        pipes: the IDs of the pipes to close. By default, all are.
        links: in place of `pipes`, IDs that may be those of pumps and valves too.
        isolation_valves: pairs of a link's ID and that of the node beside which it has an isolation valve. If they are
            given, whole valve segments are closed.
        service_pressure: in m; customers who fall below it are counted. The default is 20 psi.
        time: the one moment to study, in seconds from the start. By default, it is the time of peak demand.
        from_time: in place of `time`, begin each outage this many seconds from the start, and simulate what follows.
        to_time: end the outage this many seconds from the start. By default, it never ends.
        duration: of that simulation, in seconds. By default, it is the file's.
        progress: show a progress bar.

    Returns:
        A data frame with the worst closure first. It has `demand_lost` in m³/s or, with `from_time`, `volume_lost` in
        m³. docs/engineering/planning.md describes every column.
    """
    import pandas as pd

    names, outages = _outages(network, pipes, links, isolation_valves)
    limit = checked_number("service pressure", service_pressure)
    has_both_times = time is not None and from_time is not None
    lacks_beginning = from_time is None and (duration is not None or to_time is not None)
    if has_both_times or lacks_beginning:
        raise InputError(
            "Give either one time to study (--time), or a time at which the outage begins (--from-time). "
            "The end of the outage (--to-time) and the duration (--duration) go only with the latter."
        )
    if not network.pressure_driven:
        network = network.with_pressure_demand(minimum=0, required=max(limit, LEAST_REQUIRED_PRESSURE))
    if from_time is None:
        time = time_of(network, time)
        baseline, impacts = impact_at_one_time(LoadCase.at(network, time), outages, limit)
    else:
        time = time_of(network, from_time)
        end = None if to_time is None else time_of(network, to_time)
        baseline, impacts = impact_through_time(network, outages, limit, time, end, duration)
    found: list[Impact] = []
    with tqdm(total=len(outages), unit="closure", delay=2, disable=not progress) as bar:
        for impact in impacts:
            found.append(impact)
            bar.update()
    total = baseline.demand
    resolution = CRITICALITY.loss_resolution * total
    lost = np.array([impact.lost if abs(impact.lost) > resolution else 0.0 for impact in found])
    results = {
        "demand_lost" if from_time is None else "volume_lost": lost,
        "share_lost": lost / (total or 1),
        "cut_off": [len(impact.cut_off) for impact in found],
        "low_pressure": [len(impact.low) for impact in found],
        "converged": [not impact.failure for impact in found],
        "cut_off_junctions": [impact.cut_off for impact in found],
        "low_pressure_junctions": [impact.low for impact in found],
    }
    subject = next(iter(names))
    frame = pd.DataFrame({subject: names[subject], "rank": 0} | results | names)
    order = np.lexsort((-frame.low_pressure, -frame.cut_off, -frame.share_lost.round(CRITICALITY.ranking_decimals)))
    frame = frame.iloc[order].reset_index(drop=True).assign(rank=np.arange(1, len(frame) + 1))
    failures = {names[subject][row]: found[row].failure for row in order if found[row].failure}
    frame.attrs = {"time_s": time, "total_demand": total, "failures": failures}
    frame.attrs["already_lost"] = baseline.lost if baseline.lost > resolution else 0.0
    frame.attrs["already_low"] = baseline.low
    frame.attrs["notes"] = notes_on_rules(network, "closure") if from_time is None else []
    if failures:
        warnings.warn(f"{failure_message(frame)} See `converged`.", ConvergenceWarning, stacklevel=2)
    return frame


def failure_message(frame: Any) -> str:
    subject = frame.columns[0]
    failures = frame.attrs["failures"]
    first, cause = next(iter(failures.items()))
    message = f"With {subject} {first} closed there is no converged answer, since {cause}."
    if len(failures) > 1:
        message += f" Nor is there one for {named(subject, map(str, list(failures)[1:]))}."
    return message


def _outages(
    network: Network, pipes: Iterable[str] | None, links: Iterable[str] | None, isolation_valves: Any
) -> tuple[dict[str, list[Any]], list[Outage]]:
    """Return the columns that say what each row is about, and its outage."""
    if pipes is not None and links is not None:
        raise InputError("Give either pipes or links, but not both. The links may be pipes, pumps and valves.")
    of_pipes = pipes is not None or (links is None and isolation_valves is None)
    failing = (chosen(network, pipes, "pipe") if of_pipes else chosen(network, links, "link")).tolist()
    link_names = network.link_names
    node_names = network.node_names
    if isolation_valves is None:
        names: dict[str, list[Any]] = {"pipe" if of_pipes else "link": [link_names[link] for link in failing]}
        if not of_pipes:
            kinds = {pump.link: "pump" for pump in network.pumps} | {valve.link: "valve" for valve in network.valves}
            names["kind"] = [kinds.get(link, "pipe") for link in failing]
        return names, [Outage([link], []) for link in failing]

    every = pipes is None and links is None
    wanted = set(failing)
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
