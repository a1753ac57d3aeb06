"""The model's kernels against their plain PyTorch twins, and when each of the two runs."""

import shutil
import subprocess
import sys

import pytest
import torch
from helpers.interpreter import python
from helpers.support import CLEAN, ROOT, named, problem_on
from helpers.twins import noise, same_with_gradients, seeds
from hypothesis import given
from hypothesis import strategies as st
from torch_geometric.nn.aggr import MaxAggregation

from pignn_lightning.data.synthetic.networks import synthetic_network
from pignn_lightning.hydraulics.graph import graph_of
from pignn_lightning.hydraulics.newton import newton
from pignn_lightning.model.binding import bound
from pignn_lightning.model.f1 import GCN
from pignn_lightning.model.f2 import propagate
from pignn_lightning.model.features import edge_features
from pignn_lightning.model.kernels import features, propagation, twins
from pignn_lightning.model.kernels.aggregation import CompiledMax
from pignn_lightning.model.kernels.fused import FusedGCN, pack
from pignn_lightning.model.kernels.layers import on_graph


@given(seeds, st.booleans())
def test_propagation(seed, with_penalties):
    torch.manual_seed(seed)
    problem = problem_on(synthetic_network(seed, (4, 60)), 19)
    graph = problem.graph
    signed = torch.arange(19)[None] % 2 == 0
    penalties = 5.0 * (noise(graph.links, 19) > 1) if with_penalties else None
    # Mostly downstream: where two messages tie, which of them a node takes is a matter of choice.
    losses = solve_losses(problem) * (1 + 0.2 * noise(graph.links, 19)) + 1e-3 * noise(graph.links, 19)
    known = problem.with_fixed_heads(-torch.inf)
    unsigned = torch.zeros_like(signed)
    torch.testing.assert_close(
        *(run(graph, known, losses, unsigned) for run in (propagation.propagate, propagate.__wrapped__))
    )
    losses = losses.abs() * torch.where(noise(graph.links, 1) > 0, 1, -1)
    penalties = (
        torch.rand_like(losses) if penalties is None else penalties + torch.rand_like(losses)
    )  # so that none tie

    def through(run):
        return lambda losses, fixed: [
            run(graph, torch.cat([known[: graph.junctions], fixed]), losses, signed, penalties)
        ]

    same_with_gradients(through(propagation.propagate), through(propagate.__wrapped__), losses, problem.fixed_heads)


def solve_losses(problem):
    return problem.graph.drops(newton(problem, 1e-8)[0].heads)


def test_features():
    torch.manual_seed(0)
    values = [noise(40, 21) * (3 * noise(40, 21)).exp() for _ in range(4)]
    values[2][:, 0] = values[3][:, 1] = values[0][0] = 0  # a solved sample, a first step, a still pipe
    signals = (*values, (2 * noise(40, 21)).exp(), noise(40, 21).exp(), noise(1, 21).exp())
    torch.testing.assert_close(
        features.edge_features(*signals), edge_features.__wrapped__(*signals), rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize(("width", "layers"), [(8, 0), (8, 1), (16, 1), (5, 3)])
@torch.no_grad()
def test_fused_f1(width, layers):
    torch.manual_seed(0)
    graph = graph_of(named("fossolo"))
    f1 = GCN(2, 8, 3, width, layers)
    nodes = torch.randn(graph.nodes, 2, 21)
    edges = 3 * torch.randn(graph.links, 8, 21)
    plain = f1(nodes.transpose(1, 2), edges.transpose(1, 2), graph.edge_index)
    expected = (plain[: graph.links] + plain[graph.links :]).permute(2, 0, 1) / 2
    torch.testing.assert_close(FusedGCN(pack(f1.state_dict()), graph, nodes)(edges), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("layers", "floored"), [(1, False), (3, True)])
def test_fused_layers_and_their_gradient(layers, floored):
    torch.manual_seed(0)
    graph = graph_of(named("fossolo"))
    f1 = GCN(2, 2, 1, 32, layers, floored)
    inputs = torch.randn(graph.nodes, 3, 2, requires_grad=True), torch.randn(2 * graph.links, 3, 2, requires_grad=True)
    fused = on_graph(f1, graph.edge_index)
    mix = torch.randn(2 * graph.links, 3, 1)
    results = [
        [output, *torch.autograd.grad((output * mix).sum(), [*inputs, *f1.parameters()])]
        for output in (fused(*inputs), f1(*inputs, graph.edge_index))
    ]
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-4)


def test_max_aggregation():
    torch.manual_seed(0)
    targets = torch.randint(0, 6, (30,))

    def through(aggregation):
        return lambda messages: [aggregation(messages, targets, dim_size=7, dim=0)]

    same_with_gradients(through(CompiledMax()), through(MaxAggregation()), noise(30, 3, 5))


def test_the_kernels_stand_in_for_the_files_as_they_are():
    """After an edit, let the other tests here and in test_warm.py pass with the new checksums, and then keep those."""
    assert {name: twins.checksum(name) for name in twins.CHECKSUMS} == twins.CHECKSUMS
    assert bound(GCN(2, 2, 1, 32, 1), torch.zeros(2, 2), 1).__qualname__.startswith("on_graph")


_EDITED = """
import torch
from pignn_lightning import Network
from pignn_lightning.research import PaperRule, ProjectedRule, Samples, f2
samples = Samples.of(Network.from_inp({path!r}))
with torch.no_grad():
    PaperRule(32, 1)(samples._problem, 2)
    print("|", end="")
    ProjectedRule(use_f2=False)(samples._problem, 1)
"""


def test_an_edit_of_f1_or_f2_is_what_runs(tmp_path):
    """Without it, both rules would take their kernels here, and print nothing."""
    model = shutil.copytree(ROOT / "pignn_lightning", tmp_path / "pignn_lightning") / "model"
    for name, line in (("f1", "        dtype = self.alpha.weight.dtype\n"), ("f2", "    *_, heads = recursion(")):
        text = (model / f"{name}.py").read_text(encoding="utf-8")
        indent = line[: len(line) - len(line.lstrip())]
        (model / f"{name}.py").write_text(text.replace(line, f"{indent}print('{name}', end=' ')\n{line}"), "utf-8")
    done = python("-c", _EDITED.format(path=str(CLEAN)), cwd=tmp_path)
    assert done.stdout == "f1 f2 f1 f2 |f1 f2 " and "model/f1.py has been edited" in done.stderr


def test_the_shipped_model_runs_without_torch_geometric():
    code = "import sys, pignn_lightning as p; s = p.Emulator.load().predict(p.Network.from_inp(sys.argv[1]))"
    line = [sys.executable, "-c", f"{code}; print(s.method[0], 'torch_geometric' in sys.modules)", CLEAN]
    assert subprocess.run(line, capture_output=True, text=True, check=True).stdout.split() == ["model", "False"]
