"""On a real GPU, if there is one."""

import pytest
import torch
from helpers import arguments, metrics, published, relative

import frfno
from frfno.solver import chunks

CUDA = torch.device("cuda", 0)
NAMES = ["burgers", "coupled", "navier_stokes_2d", "navier_stokes_3d"]
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@needs_gpu
@pytest.mark.parametrize("name", NAMES)
def test_cuda_agrees_with_the_cpu(name, monkeypatch):
    monkeypatch.setattr(chunks, "_WORTH_A_GPU", 0)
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
