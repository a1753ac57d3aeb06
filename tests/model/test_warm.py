"""The projected rule with a warm start: its kernel against its twin, and the shipped model against EPANET."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import torch
from helpers.operated_town import TOWN
from helpers.support import conditions_on, distance_to_epanet, epyt, named, overstrained, problem_on, read

from experiments.measure import mean_errors
from pignn_lightning import Emulator, Network, solve
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.data.synthetic.networks import synthetic_network
from pignn_lightning.formats.inp.engine import converged_answer, relative_error
from pignn_lightning.hydraulics import kernel_solver, solver
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.model import warm
from pignn_lightning.model.kernels.runner import Effort
from pignn_lightning.model.loss import Loss
from pignn_lightning.model.projected import ProjectedRule, kernel_for
from pignn_lightning.model.shipped import SHIPPED
from pignn_lightning.model.weights import load_weights


def random_rule(layers=1, kind=ProjectedRule):
    torch.manual_seed(0)
    rule = kind(8, layers, warm=True)
    torch.nn.init.normal_(rule.f1.lambda_out.weight, std=0.3)
    return rule


def apart(flows, other):
    """Σ|difference| / Σ|flow| in the worst sample, with samples on the first axis."""
    return float(((flows - other).abs().sum(dim=1) / other.abs().sum(dim=1)).max())


def noisy(network, samples):
    return network.demands * np.random.default_rng(0).normal(1, 0.1, (samples, network.junction_count))


@pytest.mark.parametrize("seed", range(24))
@torch.no_grad()
def test_the_kernel_takes_the_steps_of_its_twin(seed):
    """They are far closer to each other than to the answer. A link that changes mode may enter it at another flow."""
    rule = random_rule(layers=seed % 3)
    network = synthetic_network(seed, (10, 60), elements=0.7)
    problem = problem_on(network, 5, seed)
    twin = list(islice(rule.steps(problem), 30))
    answer = kernel_solver.solve_points(network, problem.conditions, 1e-10)[0]
    first = warm.resumed(problem, kernel_for(rule, network).start).modes
    steady = torch.ones(5, dtype=torch.bool)
    for k in range(1, 9):
        ours = rule(problem, k).point
        theirs = twin[k - 1].point
        if first is not None:
            steady &= ((ours.modes == first) & (theirs.modes == first)).all(dim=0)
        for name, least in (("flows", 1e-7), ("heads", 1e-6)):
            one, other, true = (getattr(point, name)[:, steady] for point in (ours, theirs, answer))
            gap, error, size = (values.abs().sum(dim=0) for values in (one - other, other - true, true))
            assert (gap < 0.02 * error + least * size).all()
    assert apart(rule(problem, 30).point.flows.T, twin[-1].point.flows.T) < 1e-5


@pytest.mark.filterwarnings("ignore::pignn_lightning.ConvergenceWarning")
@pytest.mark.parametrize("name", ["ky7", "ky8", "ky9", "BWSN_Network_1", "Richmond_skeleton", "gessler1985", "ky15"])
@overstrained
def test_the_warm_rule_needs_no_solver_on_hard_networks(monkeypatch, name):
    """Pumps of constant power, placeholder pipes, many valves, and in ky15 a zone that is cut off.

    This tests the rule. By K = 20 its weights no longer matter, and test_model.py tests those.
    """
    network = Network.from_inp(epyt(name))
    exact = solve(network, demands=noisy(network, 8))
    for module, function in ((kernel_solver, "fill_answers"), (solver, "newton")):
        monkeypatch.delattr(module, function)
    ours = Emulator.load().predict(network, demands=noisy(network, 8), refine=False)
    assert apart(ours.flows, exact.flows) < 1e-5
    assert torch.equal(ours.unsupplied, exact.unsupplied) and not (ours.converged & ~exact.converged).any()
    alone = Emulator.load().predict(network, refine=False).flows[0] / network.units.flow
    assert name == "ky15" or relative_error(alone, converged_answer(epyt(name)).flows) < 1e-4


def test_the_default_method_leaves_a_network_to_the_solver_if_the_model_ends_in_another_state():
    network = Network.from_inp(epyt("Net1"))
    rule = load_weights(SHIPPED)
    assert Emulator(rule).predict(network).method.tolist() == ["model"]
    kernel_for(rule, network).start.heads[0, 3] += 1
    assert Emulator(rule).predict(network).method.tolist() == ["exact"]
    assert Emulator(rule).predict(network, refine=False).method.tolist() == ["model"]


@pytest.mark.parametrize("kernel", [True, False], ids=["kernel", "twin"])
def test_samples_far_from_the_networks_own_state(tmp_path, kernel):
    """Each link is closed in turn, with the tanks empty, as they are, and full."""
    network = read(tmp_path, TOWN + "[OPTIONS]\nDemand Model PDA\nRequired Pressure 36\n")
    links = len(network.link_names)
    levels = [(tank.minimum, tank.level, tank.maximum) for tank in network.tanks]
    inputs = {
        "statuses": np.tile(network.statuses * (1 - np.eye(links)), (3, 1)),
        "tank_levels": np.repeat(np.transpose(levels), links, axis=0),
    }
    rule = load_weights(SHIPPED) if kernel else load_weights(SHIPPED).double()
    assert (kernel_for(rule, network) is not None) == kernel
    ours = Emulator(rule).predict(network, **inputs)
    exact = solve(network, **inputs)
    assert (ours.method == "model").mean() > 0.8
    torch.testing.assert_close(ours.flows, exact.flows, rtol=0, atol=1e-6)


def test_a_sample_does_not_depend_on_its_batch():
    network = named("l_town")
    model = Emulator.load()
    demands = noisy(network, 20) * np.linspace(0.2, 3, 20)[:, None]
    together, alone = (model.predict(network, demands=each) for each in (demands, demands[5]))
    assert torch.equal(together.flows[5], alone.flows[0]) and set(together.method) == {"model"}


def test_the_kernels_residual_is_the_problems():
    problem = problem_on(named("l_town"))
    point, residual, _ = kernel_for(random_rule(), problem.network).points(problem, Effort(2))
    assert residual.min() > 1e-7
    torch.testing.assert_close(residual, problem.assess(point, 1.0)[0], rtol=1e-4, atol=0)


def test_it_factors_at_the_start_and_at_every_sixth_step():
    network = named("fossolo")
    kernel = kernel_for(load_weights(SHIPPED), network)
    counts = [kernel.answers(conditions_on(network), Effort(k), raw=True)[1].tolist() for k in (1, 5, 6, 20)]
    assert counts == [[1] * 4, [1] * 4, [2] * 4, [4] * 4]


def test_the_own_state_is_found_again_only_when_the_weights_change():
    network = replace(named("fossolo"))
    rule = random_rule()
    first = kernel_for(rule, network).start
    assert kernel_for(rule, network).start is first
    rule.f1.lambda_out.weight.data *= 0.5
    assert kernel_for(rule, network).start is not first


def test_a_subclass_or_a_hook_gets_no_kernel():
    class Mine(ProjectedRule):
        pass

    network = Network.from_inp(epyt("Hanoi"))
    hooked = random_rule()
    hooked.f1.beta.register_forward_hook(lambda module, inputs, output: 2 * output)
    assert [kernel_for(rule, network) for rule in (random_rule(kind=Mine), hooked, ProjectedRule())] == [None] * 3
    state = Emulator(hooked).predict(network, refine=False)
    assert distance_to_epanet(network, state, epyt("Hanoi")) < 1e-6


@pytest.mark.parametrize("name", ["pescara", "zhijiang"])
def test_the_shipped_weights_beat_the_untrained_rule(name):
    rules = load_weights(SHIPPED), ProjectedRule(warm=True)
    trained, untrained = (mean_errors(rule, named(name), Noise(), 8, 12, iterations=6)["total"] for rule in rules)
    assert 30 * trained < untrained


@pytest.mark.parametrize("seed", range(6))
def test_any_weights_have_finite_gradients(seed):
    rule = random_rule()
    problem = problem_on(synthetic_network(seed, (10, 60), elements=0.7))
    Loss(logarithmic=True).of(rule(problem, 8)).mean().backward()
    assert all(weight.grad.isfinite().all() for weight in rule.parameters())


def test_gradients_of_its_answers_are_those_of_the_solution():
    network = named("fossolo")
    found = []
    for method in (Emulator.load().predict, solve):
        diameters = Conditions.of(network).diameters.requires_grad_()
        found += torch.autograd.grad(method(network, diameters=diameters, tolerance=1e-9).pressures.sum(), diameters)
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-3)
