"""Random networks with every element, both demand models and closed links, judged by laws written out here."""

import warnings

import networkx as nx
import numpy as np
import pytest
from helpers.random_networks import drawn

from pignn_lightning import solve
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN

HEAD, FLOW = 1e-3, 1e-5  # m and m³/s: a little over EPANET's margins for a change of status


def extended(curve, x):
    xs, ys = np.array(curve).T
    piece = np.clip(np.searchsorted(xs, x), 1, len(xs) - 1)
    return ys[piece - 1] + (x - xs[piece - 1]) * (ys[piece] - ys[piece - 1]) / (xs[piece] - xs[piece - 1])


def pump_gain(pump, speed, flow):
    if not pump.curve:
        return pump.power * speed**3 / (9802.3 * flow)
    points = pump.curve
    if len(points) == 1:
        points = (0, 1.33334 * points[0][1]), points[0], (2 * points[0][0], 0)
    if len(points) > 3:
        return speed**2 * extended(points, flow / speed)
    (_, top), (q1, h1), (q2, h2) = points
    return speed**2 * (
        top - (top - h1) * (max(flow, 0) / speed / q1) ** (np.log((top - h2) / (top - h1)) / np.log(q2 / q1))
    )


def check_link(network, link, given, flow, status, pressures, drop):
    start = network.starts[link]
    end = network.ends[link]
    diameter = network.diameters[link]
    full = {t.node for t, level in zip(network.tanks, given["tank_levels"], strict=True) if level == t.maximum}
    empty = {t.node for t, level in zip(network.tanks, given["tank_levels"], strict=True) if level == t.minimum}
    forward = end not in full and start not in empty
    reverse = start not in full and end not in empty
    reverse &= link not in network.check_valves
    if given["statuses"][link] == CLOSED:
        assert status == CLOSED and flow == 0
        return
    assert (forward or flow < FLOW) and (reverse or flow > -FLOW) and (status != CLOSED or flow == 0)

    def loses(loss):
        assert drop == pytest.approx(loss, abs=HEAD, rel=2e-4)

    if network.is_pump[link]:
        number = [pump.link for pump in network.pumps].index(link)
        pump = network.pumps[number]
        speed = given["pump_speeds"][number]
        if status != CLOSED:
            assert flow > -FLOW
            loses(-pump_gain(pump, speed, flow))
        elif pump.curve:
            assert -drop > pump_gain(pump, speed, 0) - HEAD
        return
    velocity_head = 0.082578 * flow * abs(flow) / diameter**4
    minor = network.minor_losses[link] * velocity_head
    if network.is_pipe[link]:
        if status == CLOSED:
            assert (drop < HEAD or not forward) and (drop > -HEAD or not reverse)
        else:
            resistance = 10.66672 * network.lengths[link] * diameter**-4.871 * network.roughness[link] ** -1.852
            if flow != 0 or abs(drop) > resistance * FLOW**1.852:  # seepage through a dry zone is reported as no flow
                loses(minor + resistance * flow * abs(flow) ** 0.852)
        return
    number = [valve.link for valve in network.valves].index(link)
    valve = network.valves[number]
    setting = given["valve_settings"][number]
    if valve.kind in ("PRV", "PSV"):
        excess = pressures[end] - setting if valve.kind == "PRV" else setting - pressures[start]
        if status == CLOSED:
            assert drop < HEAD or excess > -HEAD
        else:
            assert flow > -FLOW and excess < HEAD and drop > minor - HEAD
            assert excess > -HEAD if status == ACTIVE else drop < minor + HEAD
    elif valve.kind == "FCV":
        assert flow < setting + FLOW and drop > minor - HEAD
        assert flow > setting - FLOW if status == ACTIVE else status == OPEN and drop < minor + HEAD
    elif valve.kind == "GPV":
        loses(np.sign(flow) * extended(valve.curve, abs(flow)))
    else:
        loses({"TCV": setting * velocity_head, "PCV": minor / (setting / 100) ** 2, "PBV": setting}[valve.kind])


def check_junctions(network, wanted, state, sample):
    flows = state.flows[sample].numpy()
    pressures = state.pressures[sample].numpy()
    inflows = np.bincount(network.ends, flows, len(pressures)) - np.bincount(network.starts, flows, len(pressures))
    for node in np.flatnonzero(~state.unsupplied[sample].numpy()):

        def outflow(pressure, node=node):
            law = network.demand_law(node)
            share = np.clip((pressure - law.minimum) / (law.required - law.minimum), 0, 1) ** law.exponent
            total = wanted[node] * (share if network.pressure_driven and wanted[node] > 0 else 1)
            total += network.emitters.get(node, 0) * np.sign(pressure) * abs(pressure) ** network.emitter_exponent
            return total + sum(
                leak.coefficient * max(pressure, 0) ** leak.exponent for leak in network.leaks if leak.node == node
            )

        seepage = 1e-9 * np.abs(state.head_losses[sample].numpy()).sum() + 1e-8
        assert outflow(pressures[node] - 1e-5) - seepage <= inflows[node] <= outflow(pressures[node] + 1e-5) + seepage


@pytest.mark.parametrize("seed", range(150))
def test_each_sample_obeys_every_law_or_is_flagged_for_a_cut_off_zone(seed):
    network, inputs = drawn(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        state = solve(network, **inputs)
    for sample in range(6):
        given = {name: values[sample] for name, values in inputs.items()}
        statuses = state.statuses[sample].numpy()
        unsupplied = np.flatnonzero(state.unsupplied[sample])
        graph = nx.MultiGraph()
        graph.add_nodes_from(range(len(network.node_names)))
        limited = np.isin(np.arange(len(statuses)), [v.link for v in network.valves if v.kind == "FCV"]) & (
            statuses == ACTIVE
        )
        graph.add_edges_from(np.stack([network.starts, network.ends], axis=1)[(statuses != CLOSED) & ~limited])
        zones = set().union(*(nx.node_connected_component(graph, node) for node in unsupplied))
        assert all(node < network.junction_count for node in zones), "an unsupplied junction has a source"
        assert state.converged[sample] or len(unsupplied), "not converged, for no cause"
        if not state.converged[sample]:
            continue
        check_junctions(network, given["demands"], state, sample)
        for link, (flow, drop) in enumerate(
            zip(state.flows[sample].tolist(), state.head_losses[sample].tolist(), strict=True)
        ):
            check_link(network, link, given, flow, statuses[link], state.pressures[sample].numpy(), drop)
