"""Without a GPU, fake CUDA tensors catch mixed devices and host synchronisation."""

import pytest
import torch
from helpers import arguments, metrics, published, relative
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

import frfno
from frfno.equations.problem import Problem
from frfno.numerics.precision import clear_constants
from frfno.solver import collocation
from frfno.solver.linear import base_field
from frfno.solver.schemes import SCHEMES
from frfno.solver.stepper import Stepper
from frfno.surrogate.models import MODELS
from frfno.training import losses

CUDA, META = torch.device("cuda", 0), torch.device("meta")
NAMES = ["burgers", "coupled", "navier_stokes_2d", "navier_stokes_3d"]
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


class FakeCuda(TorchFunctionMode):
    """Whatever is sent to CUDA becomes a fake tensor, while work on the CPU stays real."""

    # A CPU build has no CUDA device guard, which these take, so they run as if on "meta".
    guarded = frozenset(["__getitem__", "to", "contiguous", "copy_", "new_tensor"])

    def __init__(self):
        super().__init__()
        self.mode = FakeTensorMode(allow_non_fake_inputs=True)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        leaves = tree_leaves((args, kwargs or {}))
        fakes = [leaf for leaf in leaves if isinstance(leaf, FakeTensor)]
        sent = any(isinstance(leaf, torch.device) and leaf == CUDA for leaf in leaves)
        if not sent and not (fakes and function.__name__ in self.guarded):
            return function(*args, **(kwargs or {}))
        stand_in = META if fakes else torch.device("cpu")
        args, kwargs = tree_map(
            lambda v: stand_in if isinstance(v, torch.device) else v, (args, kwargs or {})
        )
        for fake in fakes:
            fake.fake_device = META
        result = function(*args, **kwargs)
        if not isinstance(result, FakeTensor):
            with self.mode:
                result = torch.empty_strided(result.shape, result.stride(), dtype=result.dtype)
        for fake in (*fakes, result):
            fake.fake_device = CUDA
        return result


@pytest.fixture
def fake_cuda():
    clear_constants()
    yield FakeCuda()
    clear_constants()


def test_the_fake_device_does_catch_mistakes(fake_cuda):
    with fake_cuda:
        u = torch.ones(3).to(CUDA)[1:]
        with pytest.raises(RuntimeError, match="device"):
            u + torch.ones(2)
        with pytest.raises(RuntimeError, match=r"local_scalar|not linked"):
            float(u.sum())


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_solver_steps_and_propagator_stay_on_the_device(fake_cuda, name, scheme):
    problem = published(name, 8)
    with fake_cuda:
        problem = problem.to(CUDA, torch.float32)
        stepper = Stepper(problem, SCHEMES[scheme], 200)
        stepper.advance()
        stepper.advance()
        stepper.memory._start_block()
        results = stepper.u, stepper.defect(), base_field(problem), base_field(problem, steps=10)
        results += (losses.trajectory_residual(problem, torch.stack([problem.u0] * 2)),)
    assert {result.device for result in results} == {CUDA}


@pytest.mark.parametrize("name", [*NAMES, "allen_cahn"])
def test_the_solvers_torch_form_which_gpus_run_agrees_with_the_compiled_one(monkeypatch, name):
    given = name, *arguments(published(name, 12))
    monkeypatch.setattr(collocation, "solve", lambda *_, **__: None)  # for a CPU only
    expected, info = frfno.solve(*given, full_output=True)
    monkeypatch.setattr(Problem, "fused", lambda self: self)
    u, plain = frfno.solve(*given, full_output=True)
    assert relative(u, expected) < 1e-8 and (info.steps == plain.steps).all()


@pytest.mark.parametrize("model", MODELS)
def test_networks_stay_on_the_device(fake_cuda, model):
    problem, surrogate = published("coupled", 17), frfno.Surrogate("coupled", model, {"width": 4})
    state = surrogate.state_dict()
    with fake_cuda:
        state = {name: tensor.to(CUDA) for name, tensor in state.items()}
        u = torch.func.functional_call(surrogate, state, (problem.to(CUDA, torch.float32),))
    assert (u.device, u.shape) == (CUDA, problem.u0.shape)


@needs_gpu
@pytest.mark.parametrize("name", NAMES)
def test_cuda_agrees_with_the_cpu(name):
    problem, model = published(name, 16).to("cpu", torch.float32), frfno.load(name)
    for function in (frfno.solve, frfno.propagate):
        found = function(name, *arguments(problem.to(CUDA)))
        assert found.is_cuda and relative(found.cpu(), function(name, *arguments(problem))) < 1e-4
    expected = model.predict(*arguments(problem))
    assert relative(model.to(CUDA).predict(*arguments(problem)), expected) < 1e-3


@needs_gpu
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_training_on_cuda(train, precision):
    assert (
        metrics(train("trainer=gpu", f"trainer.precision={precision}"))["rel_l2_percent"]["17"] < 30
    )
