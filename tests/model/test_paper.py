"""The published method: its equations, transcribed literally, and its theorems."""

import math

import networkx as nx
import numpy as np
import pytest
import torch
from helpers.support import CLEAN, conditions_on, named, problem_on, run, settings_for
from hydra.utils import instantiate
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import selu

from pignn_lightning import Network
from pignn_lightning.data.reference import run_epanet
from pignn_lightning.data.synthetic.networks import synthetic_network
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.model.f2 import f2, propagate, recursion
from pignn_lightning.model.loss import Loss
from pignn_lightning.model.paper import PaperRule

X = 1.852
UNSIGNED = torch.tensor([[False]])


def sgn(value):
    return int(value > 0) - int(value < 0)


def literal_f1(f1, demands, flows, authors):
    """Section 3.2. `demands` is {v: (d1, d2)} and `flows` is {(v, u): (q1, q2)}."""
    g = {v: f1.alpha(selu(torch.tensor(d, dtype=torch.float64))) for v, d in demands.items()}
    z = {e: f1.beta(selu(torch.tensor(q, dtype=torch.float64))) for e, q in flows.items()}
    floor = [torch.zeros_like(g[0])] * authors  # their first difference
    if authors:  # and their third: the edge into v carries the flow from u to v
        z = {(v, u): z[u, v] for v, u in z}
    for layer in f1.layers:
        z = {(v, u): layer.gamma(selu(torch.cat([g[u], g[v], z[v, u]]))) for v, u in z}
        g = {v: layer.eta(torch.stack([*floor, *(m for e, m in z.items() if e[0] == v)]).amax(dim=0)) for v in g}
    changes = {
        (v, u): f1.lambda_out(f1.lambda_hidden(f1.lambda_in(selu(torch.cat([g[u], g[v], z[v, u]]))))) for v, u in z
    }
    return {(v, u): flows[v, u][0] + float(changes[(u, v) if authors else (v, u)]) for v, u in z}


def literal_heads(nodes, reservoirs, losses):
    """Eqs. 6 and 7, with `losses` as {(v, u): r sgn(q) |q|^x}. Returns the fixed point and the steps to it."""
    heads = {v: reservoirs.get(v, -math.inf) for v in nodes}
    steps = 0
    while True:
        messages = {(v, u): heads[u] - max(-loss, 0) for (v, u), loss in losses.items()}
        new = {v: reservoirs.get(v, max(heads[v], *(m for e, m in messages.items() if e[0] == v))) for v in nodes}
        if new == heads:
            return heads, steps
        heads = new
        steps = steps + 1


@pytest.mark.parametrize("authors", [False, True])
@torch.no_grad()
def test_the_rule_is_algorithm_1(authors):
    torch.manual_seed(0)
    network = named("hanoi")
    rule = PaperRule(width=6, layers=2, authors=authors).double()
    nodes = range(32)
    links = list(zip(network.starts.tolist(), network.ends.tolist(), strict=True))
    resistances = 10.6667224662 * network.lengths * network.diameters**-4.871 * network.roughness**-X  # eq. 5
    r = {e: value for (v, u), value in zip(links, resistances, strict=True) for e in ((v, u), (u, v))}
    true_demands = dict(enumerate([*network.demands, 0.0]))
    reservoirs = {31: 100.0}

    def flows_of(heads):  # eq. 8
        return {(v, u): sgn(heads[v] - heads[u]) * (abs(heads[v] - heads[u]) / r[v, u]) ** (1 / X) for v, u in r}

    def demands_of(flows):  # eq. 3
        return {v: -sum(q for e, q in flows.items() if e[0] == v) for v in nodes}

    q_hat = q_tilde = flows_of({v: reservoirs.get(v, 0.0) for v in nodes})
    d_hat = demands_of(q_hat) if authors else true_demands  # their second difference
    for _ in range(3):
        both = literal_f1(
            rule.f1, {v: (true_demands[v], d_hat[v]) for v in nodes}, {e: (q_hat[e], q_tilde[e]) for e in r}, authors
        )
        q_hat = {e: sign * both[v, u] for v, u in links for e, sign in (((v, u), 1), ((u, v), -1))}
        heads, _ = literal_heads(nodes, reservoirs, {e: r[e] * sgn(q) * abs(q) ** X for e, q in q_hat.items()})
        d_hat = demands_of(q_hat)
        q_tilde = flows_of(heads)

    problem = Problem.of(network, Conditions.of(network))
    estimate = rule(problem, 3)
    np.testing.assert_allclose(estimate.point.flows[:, 0], [q_hat[e] for e in links], rtol=1e-7)
    np.testing.assert_allclose(estimate.point.heads[:, 0] + 100, [heads[v] for v in nodes], rtol=1e-7)
    np.testing.assert_allclose(estimate.flows_f2[:, 0], [q_tilde[e] for e in links], atol=1e-7)
    d_tilde = demands_of(q_tilde)
    expected = (
        np.mean([abs(true_demands[v] - d_hat[v]) for v in range(31)])
        + 0.1 * np.mean([abs(true_demands[v] - d_tilde[v]) for v in range(31)])
        + 0.1 * np.mean([abs(q_hat[e] - q_tilde[e]) for e in r])
    )
    assert float(Loss().of(estimate)) == pytest.approx(expected, rel=1e-6)


@given(st.integers(0, 10**6))
def test_theorem_3_2_any_flows_converge_within_the_longest_path(seed):
    network = synthetic_network(seed, (4, 10))
    problem = problem_on(network, 1)
    pairs = list(zip(network.starts.tolist(), network.ends.tolist(), strict=True))
    loss_of = {e: np.random.default_rng([seed, *sorted(e)]).normal() * sgn(e[0] - e[1]) for e in pairs}
    losses = torch.tensor([[loss_of[e]] for e in pairs], dtype=torch.float64)
    known = problem.with_fixed_heads(-math.inf)
    nodes = range(len(network.node_names))
    reservoirs = {r.node: float(known[r.node]) for r in network.reservoirs}
    expected, steps = literal_heads(nodes, reservoirs, loss_of | {(u, v): -x for (v, u), x in loss_of.items()})

    longest = max(
        len(path) - 1 for r in reservoirs for path in nx.all_simple_paths(nx.Graph(pairs), r, set(nodes) - {r})
    )
    plain = list(recursion(problem.graph, known, losses, UNSIGNED, None))
    assert len(plain) - 1 == steps <= longest
    np.testing.assert_allclose(plain[-1][:, 0], list(expected.values()))
    np.testing.assert_allclose(propagate(problem.graph, known, losses, UNSIGNED)[:, 0], list(expected.values()))


@pytest.mark.parametrize("name", ["hanoi", "pescara", "zhijiang"])
def test_theorem_3_3_true_flows_come_back_unchanged(name):
    network = named(name)
    conditions = conditions_on(network)
    problem = Problem.of(network, conditions)
    reference = run_epanet(network, conditions)
    flows = torch.tensor(reference.flows.T)
    heads, flows_f2 = f2(problem, flows, None, UNSIGNED)
    np.testing.assert_allclose((heads + problem.datum).T, reference.heads, atol=1e-5)
    np.testing.assert_allclose(flows_f2, flows, atol=2e-6)


def test_a_junction_with_no_inflow_needs_the_whole_head_loss():
    network = Network.from_inp(CLEAN)
    conditions = Conditions.of(network, demands=[0.014, 0.022, -0.05])
    problem = Problem.of(network, conditions)
    reference = run_epanet(network, conditions)
    flows = torch.tensor(reference.flows.T)
    np.testing.assert_allclose(f2(problem, flows, None)[0].T + 80, reference.heads, atol=1e-7)
    assert f2(problem, flows, None, UNSIGNED)[0][2] + 80 < reference.heads[0, 2] - 1


def test_a_nan_does_not_loop():
    problem = problem_on(named("hanoi"), 2)
    flows = torch.ones(34, 2, dtype=torch.float64)
    flows[:, 0] = torch.nan
    assert f2(problem, flows, None)[0].isfinite().all(dim=0).tolist() == [False, True]


def test_table_1():
    settings = settings_for("train", "experiment=paper")
    model = settings.model
    data = settings.data
    assert sum(weight.numel() for weight in instantiate(model.rule).parameters()) == 393_856
    assert (model.learning_rate, model.decay_every, model.decay, model.train_iterations) == (1e-4, 300, 0.75, (10, 15))
    assert model.rule["authors"]
    assert (model.loss.rho, model.loss.delta, model.clip, settings.iterations) == (0.1, 0.1, "mean_demand", 20)
    assert (settings.trainer.max_epochs, data.scenarios, data.samples, data.batch_size) == (3000, 20, 96, 48)
    evaluation = settings_for("evaluate").data
    assert (evaluation.scenarios, evaluation.samples) == (30, 672)


def test_the_cpu_recipe_leaves_the_forward_pass_unchanged():
    torch.manual_seed(0)
    recipe = instantiate(settings_for("train", "experiment=paper_cpu").model.rule)
    plain = PaperRule(32, 5, True, True)
    assert recipe.settings != plain.settings
    plain.load_state_dict(recipe.state_dict())
    ours, theirs = (rule(problem_on(named("fossolo")), 8) for rule in (recipe, plain))
    assert ours.point.flows.requires_grad and ours.point.flows.abs().sum() > 0
    for part in (lambda e: e.point.flows, lambda e: e.point.heads, lambda e: e.flows_f2):
        torch.testing.assert_close(part(ours), part(theirs), rtol=1e-12, atol=0)


def test_the_authors_area_c():
    network = named("l_town_c_authors")
    ours = named("l_town_c")
    (feed,) = np.flatnonzero(network.diameters != ours.diameters)
    assert (network.lengths[feed], network.diameters[feed], network.roughness[feed]) == (30.48, 0.104, 100)
    np.testing.assert_allclose(network.demands_at([1800, 5400]), ours.demands_at([300, 900]))


@pytest.mark.parametrize("name", ["hanoi", "fossolo", "pescara", "zhijiang"])
def test_the_shipped_weights_of_the_papers_rule_beat_table_3(tmp_path, name):
    named(name)
    metrics = run("evaluate", tmp_path, f"network={name}", "weights=paper", "data.scenarios=8", "data.samples=4")
    assert metrics["model"] == "paper"
    for quantity in ("flows", "heads", "demands"):
        assert metrics["mrae_percent"][quantity]["mean"] < metrics["paper"]["mrae_percent"][quantity]["mean"]


def test_the_papers_rule_learns_a_small_network(tmp_path):
    common = ("network=file", f"network.path='{CLEAN}'", "iterations=6", "trainer.enable_progress_bar=false")
    recipe = ("model.rule.layers=2", "model.rule.width=16", "model.train_iterations=[4,6]", "model.learning_rate=2e-2")
    size = ("data.scenarios=50", "trainer.max_epochs=10")
    trained = run("train", tmp_path / "trained", "experiment=paper_cpu", *common, *recipe, *size)
    untrained = run("evaluate", tmp_path / "control", "model=paper", "weights=untrained", "data.samples=2", *common)
    for name, limit in (("flows", 25), ("heads", 0.5), ("demands", 2)):
        assert trained["mrae_percent"][name]["mean"] < limit < untrained["mrae_percent"][name]["mean"] / 10
