"""Which alarms found which leaks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from experiments.leaking.town import Hole
from experiments.leaking.years import Imitation
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import DAY

REACH = 300.0  # m


def distance(network: Network, first: str, second: str) -> float:
    """Along the pipes, between the middles of two of them, in m."""
    if first == second:
        return 0.0
    links = [network.link_names.index(name) for name in (first, second)]
    lengths = np.where(network.is_pipe, network.lengths, 1e-6)
    longest_first = np.argsort(-lengths)  # so that the shortest of parallel pipes is the one kept
    edges = {(network.starts[link], network.ends[link]): lengths[link] for link in longest_first}
    graph = csr_array((list(edges.values()), tuple(np.array(list(edges)).T)), shape=(len(network.node_names),) * 2)
    sources, targets = ([network.starts[link], network.ends[link]] for link in links)
    between = dijkstra(graph, directed=False, indices=sources, min_only=True)[targets].min()
    return float(between + lengths[links].sum() / 2)


def matches(network: Network, holes: Sequence[Hole], alarms: Sequence[tuple[float, str]]) -> dict[int, int]:
    """For each hole that was found, the alarm that found it. An alarm is a time and a pipe.

    Earliest first, each alarm finds the nearest hole within reach that is running and not yet found. Any other is
    false.
    """
    found: dict[int, int] = {}
    for number, (time, pipe) in sorted(enumerate(alarms), key=lambda item: item[1][0]):
        running = [i for i, hole in enumerate(holes) if hole.start <= time <= hole.end and i not in found]
        gaps = {i: distance(network, pipe, holes[i].pipe) for i in running}
        if gaps and min(gaps.values()) <= REACH:
            found[min(gaps, key=gaps.__getitem__)] = number
    return found


def scored(network: Network, truth: Imitation, leaks: pd.DataFrame, candidates: pd.DataFrame) -> dict[str, Any]:
    """A row for each hole, and the false alarms. Times in `leaks` are in seconds.

    What is named "at_alarm" is scored by the pipes that were named then, without the later readings.
    """
    holes = truth.holes
    times = np.asarray(truth.record.times)
    found, at_alarm = (
        matches(network, holes, list(zip(leaks["alarm"], leaks[column], strict=True)))
        for column in ("pipe", "pipe_at_alarm")
    )
    rows = []
    for number, (hole, flows) in enumerate(zip(holes, truth.flows.T, strict=True)):
        row: dict[str, Any] = {
            "sudden": hole.full == hole.start,
            "largest": float(flows.max()),
            "at_alarm": number in at_alarm,
        }
        if number in found:
            leak = leaks.iloc[found[number]]
            last = min(hole.end, times[-1])
            row |= {
                "distance": distance(network, hole.pipe, leak["pipe"]),
                "delay": float(leak["alarm"] - hole.start),
                "start_error": float(leak["start"] - hole.start),
                "flow_ratio": float(leak["flow"] / flows[(times > last - DAY) & (times < last)].mean()),
                "held": hole.pipe in set(candidates["pipe"][candidates["leak"] == leak["leak"]]),
                "search_length": float(leak["search_length"]),
                "repaired": bool(hole.end < times[-1]),
                "repair_error": None if np.isnan(leak["end"]) else float(leak["end"] - last),
            }
        rows.append(row)
    return {"holes": rows, "false": len(leaks) - len(found), "false_at_alarm": len(leaks) - len(at_alarm)}
