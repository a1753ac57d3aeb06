"""The adjoint in the kernel, against finite differences and against autograd through the plain laws."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers.every_device import EVERY_DEVICE
from helpers.random_networks import drawn
from helpers.support import LOOP, epyt, read

from pignn_lightning import Network, solve
from pignn_lightning.hydraulics.conditions import COLUMNS, Conditions
from pignn_lightning.hydraulics.gradients import solve_with_jacobians
from pignn_lightning.hydraulics.kernel_solver import solve_points
from pignn_lightning.hydraulics.kernels import buffers
from pignn_lightning.hydraulics.newton import with_gradient
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.hydraulics.state import state_of
from pignn_lightning.network.elements import Leak

pytestmark = pytest.mark.filterwarnings("ignore::pignn_lightning.HydraulicWarning")  # random networks lack pressure

INPUTS = [name for name in COLUMNS if name != "statuses"]


def mixed(state, seed=0):
    """A random mix of every result, with flows in L/s."""
    draw = torch.Generator().manual_seed(seed)
    parts = state.heads, 1e3 * state.flows, 1e3 * state.demands
    return sum((part * torch.randn(part.shape, generator=draw, dtype=part.dtype)).sum(dim=1) for part in parts)


@pytest.mark.parametrize(
    ("formula", "roughness", "model"), [("H-W", 110, "PDA"), ("D-W", 0.5, "DDA"), ("C-M", 0.012, "PDA")]
)
def test_each_entry_of_each_input_against_central_differences(tmp_path, formula, roughness, model):
    """Under Darcy-Weisbach, the pipe to H is laminar and that to I is between laminar and turbulent."""
    network = read(tmp_path, EVERY_DEVICE.format(formula=formula, roughness=roughness, model=model))
    leaves = {name: torch.tensor(getattr(network, name), requires_grad=True) for name in INPUTS}
    state = solve(network, **leaves, tolerance=1e-12)
    assert state.frame("statuses").loc[0, ["V1", "V2", "V3", "V4", "V5", "V6"]].tolist() == [2] * 6
    mixed(state).sum().backward()
    draw = torch.Generator().manual_seed(0)
    mix = [torch.randn(part.shape[1], generator=draw, dtype=part.dtype) for part in (state.heads, state.flows)]
    mix.append(torch.randn(network.junction_count, generator=draw, dtype=torch.float64))
    for name, leaf in leaves.items():
        value = leaf.detach()
        steps = torch.diag(1e-5 * value)
        moved = solve(network, **{name: torch.cat([value + steps, value - steps])}, tolerance=1e-13)
        up, down = (moved.heads @ mix[0] + 1e3 * (moved.flows @ mix[1] + moved.demands @ mix[2])).chunk(2)
        assert (up - down).abs().max() > 1e-6, name
        torch.testing.assert_close(
            leaf.grad * steps.diagonal(),
            (up - down) / 2,
            rtol=1e-5,
            atol=1e-9,
            msg=lambda text, name=name: f"{name}: {text}",
        )


@pytest.mark.filterwarnings("ignore::pignn_lightning.ConvergenceWarning")  # some samples have a zone cut off
@pytest.mark.parametrize("seed", range(40))
def test_random_networks_against_the_plain_twin(seed):
    network, given = drawn(seed)
    inputs = {name: getattr(network, name) for name in INPUTS} | given
    results = []
    for plain in (False, True):
        leaves = {name: torch.tensor(inputs[name], dtype=torch.float64, requires_grad=True) for name in INPUTS}
        state = solve(network, **leaves, statuses=given["statuses"])
        if plain:
            problem = Problem.of(network, Conditions.of(network, **leaves, statuses=given["statuses"]))
            point, *flags = solve_points(network, problem.conditions, 1e-10)
            state = state_of(problem, with_gradient(problem, problem.adopt(point)), *flags, flags[1])
        found = torch.autograd.grad(mixed(state).sum(), list(leaves.values()), materialize_grads=True)
        results.append(dict(zip(INPUTS, found, strict=True)))
    for name, expected in results[1].items():
        scale = float(expected.abs().max()) if expected.numel() else 0.0
        torch.testing.assert_close(
            results[0][name],
            expected,
            rtol=1e-4,
            atol=1e-5 * scale + 1e-8,
            msg=lambda text, name=name: f"{name}: {text}",
        )


def test_every_device_against_the_plain_twin(tmp_path, monkeypatch):
    network = read(tmp_path, EVERY_DEVICE.format(formula="D-W", roughness=0.5, model="PDA"))
    results = []
    for devices in (("cpu",), ()):
        monkeypatch.setattr(buffers, "KERNEL_DEVICES", devices)
        leaves = {name: torch.tensor(getattr(network, name), requires_grad=True) for name in INPUTS}
        state = solve(network, **leaves)
        results.append([state.heads, state.flows, *torch.autograd.grad(mixed(state).sum(), list(leaves.values()))])
    torch.testing.assert_close(*results, rtol=1e-5, atol=1e-7)


def test_a_leak_at_a_tank_is_no_delivery(tmp_path):
    network = read(tmp_path, EVERY_DEVICE.format(formula="H-W", roughness=110, model="DDA"))
    network = replace(network, leaks=(Leak(network.tanks[0].node, 0.01),))
    level = torch.tensor(network.tank_levels, requires_grad=True)
    solve(network, demands=np.tile(network.demands, (40, 1)), tank_levels=level).heads[:, 0].mean().backward()
    up, down = solve(network, tank_levels=np.add(network.tank_levels, [[1e-4], [-1e-4]]), tolerance=1e-13).heads[:, 0]
    assert float(level.grad) == pytest.approx(float(up - down) / 2e-4, rel=1e-5)


def test_shared_inputs_sum_over_blocks_and_threads():
    network = Network.from_inp(epyt("Net3"))
    threads = torch.get_num_threads()
    demands = network.demands * np.random.default_rng(0).uniform(0.8, 1.2, (1001, network.junction_count))
    shared = {name: torch.tensor(getattr(network, name), requires_grad=True) for name in ("roughness", "tank_levels")}
    apart = {name: value.detach().repeat(len(demands), 1).requires_grad_() for name, value in shared.items()}
    mixed(solve(network, demands=demands, **apart)).sum().backward()
    torch.set_num_threads(3)
    try:
        mixed(solve(network, demands=demands, **shared)).sum().backward()
    finally:
        torch.set_num_threads(threads)
    for name, leaf in shared.items():
        torch.testing.assert_close(leaf.grad, apart[name].grad.sum(dim=0), rtol=1e-5, atol=1e-6)


def test_a_gradient_survives_changes_to_the_results_and_to_arrays_that_were_given(tmp_path):
    network = read(tmp_path, LOOP)
    gradients = []
    for meddle in (False, True):
        demands = torch.tensor(network.demands, requires_grad=True)
        diameters = network.diameters.copy()
        flows = solve(network, demands=demands, diameters=diameters).flows
        if meddle:
            flows *= 1000
            diameters[1] *= 2
        gradients += torch.autograd.grad(flows[0, 1] if meddle else 1000 * flows[0, 1], demands)
    torch.testing.assert_close(*gradients)


def test_whole_jacobians_against_central_differences(tmp_path):
    """With more readings than lanes."""
    network = read(tmp_path, EVERY_DEVICE.format(formula="H-W", roughness=110, model="PDA"))
    nodes = [8, 0, 2, 4, 6, 12]
    links = list(range(len(network.link_names)))
    demands = torch.tensor(network.demands * [[1.0], [1.3]])
    state, jacobians = solve_with_jacobians(
        network, Conditions.of(network, demands=demands), 1e-12, nodes, links, INPUTS
    )
    torch.testing.assert_close(state.heads, solve(network, demands=demands).heads)
    for sample, row in enumerate(demands):
        for name, jacobian in jacobians.items():
            value = row if name == "demands" else torch.tensor(getattr(network, name))
            steps = torch.diag(1e-5 * value)
            inputs = {"demands": row} | {name: torch.cat([value + steps, value - steps])}
            moved = solve(network, **inputs, tolerance=1e-13)
            up, down = torch.cat([moved.heads[:, nodes], moved.flows[:, links]], dim=1).chunk(2)
            torch.testing.assert_close(
                steps @ jacobian[sample].T,
                (up - down) / 2,
                rtol=1e-5,
                atol=1e-11,
                msg=lambda text, name=name: f"{name}: {text}",
            )
