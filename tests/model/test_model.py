"""What holds of either update rule, the shipped model's accuracy, and weight files."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers.support import CLEAN, ROOT, conditions_on, epyt, named, overstrained, problem_on
from safetensors.torch import load_file, save_file

from experiments import generalisation
from experiments.measure import by_iterations, shipped_and_untrained
from pignn_lightning import ConvergenceWarning, Emulator, InputError, Network, solve
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.data.sources import Source
from pignn_lightning.data.synthetic.networks import synthetic_network
from pignn_lightning.evaluation.published import TITLES, table_3
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.model import features
from pignn_lightning.model.loss import Loss
from pignn_lightning.model.paper import PaperRule
from pignn_lightning.model.projected import ProjectedRule
from pignn_lightning.model.shipped import SHIPPED
from pignn_lightning.model.weights import load_weights, paper_weights, save_weights


def random_rule(kind):
    torch.manual_seed(0)
    rule = PaperRule(6, 2, normalise=True, zero_start=True) if kind == "paper" else ProjectedRule(6, 2)
    torch.nn.init.normal_(rule.f1.lambda_out.weight, std=0.5)
    return rule.double()


both_rules = pytest.mark.parametrize("kind", ["paper", "projected"])


@both_rules
def test_a_batch_equals_its_samples_alone(kind):
    network = named("fossolo")
    rule = random_rule(kind)
    conditions = conditions_on(network, 5)
    together = rule(Problem.of(network, conditions), 4)
    alone = rule(Problem.of(network, conditions.take(slice(3, 4))), 4)
    torch.testing.assert_close(alone.point.flows[:, 0], together.point.flows[:, 3], rtol=1e-6, atol=1e-12)
    torch.testing.assert_close(alone.point.heads[:, 0], together.point.heads[:, 3], rtol=1e-6, atol=1e-12)


def slope_and_difference(rule, loss):
    """The loss's derivative along a random direction of the weights, by autograd and by central differences."""
    weights = torch.nn.utils.parameters_to_vector(rule.parameters()).detach()
    direction = torch.randn_like(weights)
    slope = torch.cat([g.flatten() for g in torch.autograd.grad(loss(), list(rule.parameters()))]) @ direction
    ends = []
    for step in (1e-7, -1e-7):
        torch.nn.utils.vector_to_parameters(weights + step * direction, rule.parameters())
        ends.append(loss().detach())
    return float(slope), float(ends[0] - ends[1]) / 2e-7


def test_gradient_of_the_papers_rule():
    rule = random_rule("paper")
    problem = problem_on(named("hanoi"))
    slope, difference = slope_and_difference(rule, lambda: Loss().of(rule(problem, 3)).mean())
    assert slope == pytest.approx(difference, rel=1e-4)


@pytest.mark.parametrize("name", ["hanoi", "l_town"])
def test_gradient_of_the_projected_rule(monkeypatch, name):
    """f1's inputs and the conductances are detached by design, so the differences hold them still too."""
    rule = random_rule("projected")
    problem = problem_on(named(name), 2)
    recorded = []
    position = [0]

    def replaying(function):
        def call(*arguments):
            if position[0] == len(recorded):
                recorded.append(function(*arguments))
            position[0] += 1
            return recorded[position[0] - 1]

        return call

    monkeypatch.setattr(features, "edge_features", replaying(features.edge_features))
    monkeypatch.setattr(torch, "maximum", replaying(torch.maximum))

    def loss():
        position[0] = 0
        return rule(problem, 3).point.flows.square().sum()

    slope, difference = slope_and_difference(rule, loss)
    assert slope == pytest.approx(difference, rel=1e-3)


@torch.no_grad()
def test_the_projected_rule_does_not_care_which_way_a_pipe_is_drawn():
    network = named("fossolo")
    rule = random_rule("projected")
    flip = np.arange(58) % 3 == 0
    starts = np.where(flip, network.ends, network.starts)
    ends = np.where(flip, network.starts, network.ends)
    flows = [rule(problem_on(each), 4).point.flows for each in (network, replace(network, starts=starts, ends=ends))]
    torch.testing.assert_close(flows[1], flows[0] * torch.tensor(1 - 2 * flip)[:, None], rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_any_weights_balance_mass_and_have_finite_gradients(seed):
    rule = random_rule("projected")
    problem = problem_on(synthetic_network(seed, (10, 60), elements=0.7))
    estimate = rule(problem, 8)
    torch.testing.assert_close(estimate.demands, problem.demands, rtol=0, atol=1e-8 * float(estimate.scale.max()))
    Loss(logarithmic=True).of(estimate).mean().backward()
    assert all(weight.grad.isfinite().all() for weight in rule.parameters())


def test_a_tree_is_solved_at_once_with_finite_gradients():
    network = Network.from_inp(CLEAN)
    rule = load_weights(SHIPPED)
    links = {
        name: getattr(network, name)[:3]
        for name in ("link_names", "starts", "ends", "lengths", "diameters", "roughness", "minor_losses", "statuses")
    }
    tree = replace(network, **links)
    problem = Problem.of(tree, Conditions.of(tree))
    np.testing.assert_allclose(rule(problem, 1).point.flows[:, 0].detach(), [0.044, 0.030, 0.008])
    Loss(logarithmic=True).of(rule(problem, 15)).backward()
    assert all(weight.grad.isfinite().all() for weight in rule.parameters())


def shipped_errors(network, scenarios, samples):
    """At K = 20 the untrained rule does as well, so the weights must first show their worth at K = 4."""
    found = by_iterations(shipped_and_untrained(), (4, 20), Source(network, Noise(), samples), scenarios)
    assert 3 * found["shipped"][4]["total"] < found["untrained"][4]["total"]
    return found["shipped"][20]


@pytest.mark.parametrize("name", TITLES)
def test_the_shipped_model_has_a_tenth_of_the_papers_error(name):
    errors = shipped_errors(named(name), 8, 12)
    for quantity in ("flows", "heads", "demands"):
        assert errors[quantity] < table_3(name)[quantity]["mean"] / 10


@pytest.mark.parametrize(
    ("name", "limit"), [("modena", 0.05), ("balerma", 0.05), ("kl", 0.05), ("l_town", 1), ("Net3", 1)]
)
def test_the_shipped_model_on_other_networks(name, limit):
    network = Network.from_inp(epyt(name)) if name == "Net3" else named(name)
    assert shipped_errors(network, 2, 8)["flows"] < limit


@pytest.mark.parametrize("change", ["redrawn", "with_a_pipe_closed", "with_a_pipe_added"])
def test_the_shipped_model_on_a_changed_pescara(change):
    variants = getattr(generalisation, change)(named("pescara"), np.random.default_rng(1), 8)
    assert np.mean([shipped_errors(variant, 1, 8)["flows"] for variant in variants]) < 0.05


def test_the_shipped_weights_are_small_and_saw_only_synthetic_networks():
    content = SHIPPED.read_bytes()
    assert len(content) < 100_000
    assert rb"\"network\": \"synthetic\"" in content


@both_rules
def test_weights_come_back_the_same(tmp_path, kind):
    rule = random_rule(kind).float()
    problem = problem_on(named("hanoi"))
    save_weights(tmp_path / "w.safetensors", rule, {})
    assert torch.equal(load_weights(tmp_path / "w.safetensors")(problem, 3).point.flows, rule(problem, 3).point.flows)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"format": "other"}, "not a pignn-lightning weight file"),
        ({"format_version": "3"}, "format 3.*Upgrade"),
        ({"rule": "os.system"}, "damaged"),
        ({"settings": '{"width": 9}'}, "damaged"),
        ({"settings": '{"width": 8, "_target_": "os.system"}'}, "damaged"),
    ],
)
def test_foreign_weights_are_refused(tmp_path, header, cause):
    good = {"format": "pignn-lightning weights", "format_version": "1", "rule": "projected", "settings": '{"width": 8}'}
    save_file(load_file(SHIPPED), tmp_path / "w", good)
    Emulator.load(tmp_path / "w")
    save_file(load_file(SHIPPED), tmp_path / "w", good | header)
    with pytest.raises(InputError, match=cause):
        Emulator.load(tmp_path / "w")


def test_weights_stored_in_format_1_still_solve():
    network = named("hanoi")
    for path, limit in (
        (ROOT / "tests/stored/model-1.safetensors", 1e-6),
        (ROOT / "tests/stored/paper-1.safetensors", 5e-3),
    ):
        state = Emulator.load(path).predict(network, refine=False, tolerance=1)
        assert (state.flows - solve(network).flows).abs().sum() < limit * state.flows.abs().sum()


@pytest.mark.parametrize(
    ("weights", "name", "flows", "residual"),
    [
        ("model-1", "ZJ", 9.850237865, 0.012067384),
        ("model-1", "Net3", 10.86798079, 0.011778137),
        ("paper-1", "Hanoi", 18.23399651, 0.42497822),
    ],
)
@overstrained
def test_weights_stored_in_format_1_keep_their_meaning(weights, name, flows, residual):
    """The figures are those of release 2796fcd after three steps, long before any weights would agree."""
    model = Emulator.load(ROOT / f"tests/stored/{weights}.safetensors")
    with pytest.warns(ConvergenceWarning):
        state = model.predict(Network.from_inp(name), refine=False, iterations=3)
    assert (float(state.flows.abs().sum()), float(state.residual)) == pytest.approx((flows, residual), rel=1e-5)


@pytest.mark.parametrize(
    ("weights", "name", "flows", "residual"),
    [
        (ROOT / "tests/stored/model-2.safetensors", "ZJ", 10.19055635, 3.6048405e-05),
        (None, "ZJ", 10.19048977, 1.2590791e-06),
        (None, "Net3", 11.43948853, 3.9372778e-04),
        (paper_weights("hanoi"), "Hanoi", 18.39001996, 0.79093468),
    ],
)
@overstrained
def test_weights_stored_in_format_2_keep_their_meaning(weights, name, flows, residual):
    """The figures are those of release 1588027 after two steps."""
    network = Network.from_inp(name)
    demands = network.demands * np.resize([0.5, 1.5, 1.0], len(network.demands))
    with pytest.warns(ConvergenceWarning):
        state = Emulator.load(weights).predict(network, demands=demands, refine=False, iterations=2)
    assert float(state.flows.abs().sum()) == pytest.approx(flows, rel=1e-7)
    assert float(state.residual) == pytest.approx(residual, rel=1e-3)
