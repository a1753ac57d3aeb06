"""The path for other devices, with no GPU: tensors that claim one, keep their values on the CPU, and refuse to mix."""

import copy
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from helpers.operated_town import ENERGY, LEVELS, TOWN
from helpers.own_models import Dropping
from helpers.support import conditions_on, named, read
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from pignn_lightning import Emulator, PhysicsInformedModule, ScenarioDataModule, simulate, solve
from pignn_lightning.hydraulics import linear
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.research import Loss, PaperRule, ProjectedRule, RoutedRule, SupervisedLoss, UpdateRule, f2, project

FAR, CPU = torch.device("meta"), torch.device("cpu")  # the one other device that autograd knows in a CPU build
aten = torch.ops.aten
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)  # as on CUDA, indices may stay behind


class Far(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=FAR, **layout)
        tensor.kept = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise AssertionError("used outside the `far` fixture")


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, tensors = (
            dict(kwargs or {}),
            [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)],
        )
        is_far = any(isinstance(each, Far) for each in tensors)
        if function.overloadpacket in INDEXING and isinstance(args[0], Far):
            tensors = [args[0], *(each for each in args[2:] if isinstance(each, torch.Tensor))]
        if is_far and function is not aten.copy_.default and any(not isinstance(t, Far) and t.ndim for t in tensors):
            raise RuntimeError(f"{function} mixes two devices")
        if kwargs.get("device") is not None:
            is_far = kwargs["device"] == FAR
            kwargs["device"] = CPU
        result = function(*tree_map_only(Far, lambda t: t.kept, args), **tree_map_only(Far, lambda t: t.kept, kwargs))
        if function._schema.is_mutable and result is not None:
            return kwargs.get("out", args[0])
        return tree_map_only(torch.Tensor, Far, result) if is_far else result


class Literals(TorchFunctionMode):
    """PyTorch drops the values of Python data that it sends straight to the meta device."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.tensor and kwargs.get("device") == FAR:
            return function(*args, **kwargs | {"device": CPU}).to(FAR)
        if args and isinstance(args[0], Far):
            if function is torch.Tensor.new_tensor:
                return torch.tensor(args[1], **{"dtype": args[0].dtype} | kwargs).to(FAR)
            if function in (torch.Tensor.tolist, torch.Tensor.__float__, torch.Tensor.item):
                return function(args[0].kept)
            if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
                index = tuple(
                    torch.tensor(each, dtype=None if each else torch.int64) if isinstance(each, list) else each
                    for each in (args[1] if isinstance(args[1], tuple) else (args[1],))
                )
                values = (each if isinstance(each, torch.Tensor) else args[0].new_full((), each) for each in args[2:])
                args = (args[0], index, *values)
        return function(*args, **kwargs)


@pytest.fixture
def far():
    with Literals(), Operations():
        yield


def assert_same_there(compute, inputs, **tolerances):
    """`compute` returns tensors, the first of which is differentiated."""
    found = []
    for device in (CPU, FAR):
        leaves = tree_map(lambda value, device=device: value.to(device).clone().requires_grad_(), inputs)
        results = compute(leaves)
        assert all(each.device == device for each in results)
        gradients = torch.autograd.grad(results[0].sum(), tree_leaves(leaves), materialize_grads=True)
        found.append([each.detach().cpu() for each in (*results, *gradients)])
    torch.testing.assert_close(*found, **tolerances)


def test_the_stand_in_refuses_to_mix(far):
    there = torch.ones(2).to(FAR)
    assert (there + torch.tensor([1.0, 2.0], device=FAR)).cpu().tolist() == [2, 3]
    with pytest.raises(RuntimeError, match="mixes"):
        there + torch.ones(2)
    with pytest.raises((RuntimeError, TypeError)):
        there.numpy()


BUSY = TOWN + LEVELS + ENERGY + "[EMITTERS]\nC 0.2\n[OPTIONS]\nDemand Model PDA\nRequired Pressure 36\n"


@pytest.mark.parametrize("method", ["exact", "model"])
@pytest.mark.parametrize("name", ["fossolo", "town"])
def test_solving(far, tmp_path, name, method):
    network = read(tmp_path, BUSY) if name == "town" else named(name)
    inputs = dict(conditions_on(network, 2).items())

    def compute(leaves):
        fresh = replace(network)  # so that the model finds its own state on this device too
        state = (solve if method == "exact" else Emulator.load().predict)(fresh, **leaves, tolerance=1e-8)
        return state.pressures, state.flows, state.velocities, state.statuses, state.converged

    assert_same_there(compute, {key: inputs[key] for key in ("demands", "diameters")}, rtol=1e-3, atol=1e-5)


def test_a_large_network_gets_no_dense_matrix(far, tmp_path, monkeypatch):
    monkeypatch.setattr(linear, "MAX_DENSE_JUNCTIONS", 3)
    monkeypatch.delattr(linear, "DenseFactor")
    test_solving(far, tmp_path, "town", "exact")


def test_simulating(far, tmp_path):
    network = read(tmp_path, BUSY)

    def compute(leaves):
        run = simulate(network, **leaves, duration=6 * 3600)
        return run.cost + run.tank_levels.sum(), run.pressures, run.velocities, run.lowest_pressure, run.converged

    day = torch.tensor(network.patterns["day"], dtype=torch.float64)
    assert_same_there(
        compute, {"demand_factors": torch.ones(2, 4).double(), "patterns": {"day": day}}, rtol=1e-5, atol=1e-7
    )


def steps_on(device, module, data):
    """A training step's loss, the validation score and a gradient, with the module where a Trainer would put it."""
    module = copy.deepcopy(module).to(device)
    module.trainer = data.trainer = SimpleNamespace(lightning_module=module, global_step=0, current_epoch=0)
    vars(module.trainer).update(global_rank=0, world_size=1, estimated_stepping_batches=1)
    module.trainer.strategy = SimpleNamespace(reduce=lambda value: value)
    module.log = lambda *_, **__: None
    module.on_train_start()
    module.on_validation_epoch_start()
    training, validation = (
        data.transfer_batch_to_device(next(iter(loader)), device, 0)
        for loader in (data.train_dataloader(), data.val_dataloader())
    )
    loss = module.training_step(training, 0)
    gradients = torch.autograd.grad(loss, list(module.parameters()))
    with torch.no_grad():
        module.validation_step(validation, 0)
    assert loss.device == gradients[-1].device == device
    return training, [each.detach().cpu().float() for each in (loss, module._scores.compute(), gradients[-1])]


@pytest.mark.parametrize(
    ("rule", "loss"),
    [
        (ProjectedRule, Loss(logarithmic=True)),
        (partial(ProjectedRule, warm=True), Loss(logarithmic=True)),
        (partial(ProjectedRule, f1=Dropping(2, 8, 3, p=0.0)), Loss(logarithmic=True)),
        (partial(PaperRule, width=8, normalise=True, zero_start=True, initial_scale=0.1), Loss()),
        (ProjectedRule, SupervisedLoss(logarithmic=True)),
        (RoutedRule, Loss(logarithmic=True)),
    ],
    ids=["default", "warm", "own", "paper", "labels", "routed"],
)
def test_an_accelerator_runs_f1_and_the_cpu_the_hydraulics(far, monkeypatch, rule, loss):
    torch.manual_seed(0)
    module = PhysicsInformedModule(rule(), loss, train_iterations=(3, 3), iterations=3)
    data = ScenarioDataModule("fossolo", scenarios=3, samples=2)
    expected = steps_on(CPU, module, data)[1]
    devices = set()
    evaluate = Problem.linearise
    monkeypatch.setattr(Problem, "linearise", lambda *given: devices.add(given[1].device) or evaluate(*given))
    batch, found = steps_on(FAR, module, data)
    assert devices == {batch.demands.device} == {CPU}
    torch.testing.assert_close(found, expected, rtol=1e-2, atol=1e-4)


class Scaled(UpdateRule):
    """Its weight is no f1's, and meets the flows directly."""

    def __init__(self):
        super().__init__()
        self.share = torch.nn.Parameter(torch.tensor([0.1]))

    def iterate(self, samples):
        flows = project(samples, samples.no_flows)
        while True:
            flows = project(samples, flows + self.share * (f2(samples, flows)[1] - flows))
            yield flows


def test_a_rule_with_weights_beside_f1_gets_its_batch_on_their_device(far):
    module = PhysicsInformedModule(Scaled(), train_iterations=(2, 2), iterations=2)
    data = ScenarioDataModule("hanoi", scenarios=3, samples=2)
    batch, found = steps_on(FAR, module, data)
    assert batch.demands.device == FAR
    torch.testing.assert_close(found, steps_on(CPU, module, data)[1], rtol=1e-2, atol=1e-4)
