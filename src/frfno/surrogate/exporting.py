"""A whole surrogate, base field included, as one graph for other runtimes."""

import io
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from jaxtyping import Float
from torch import Tensor, nn

from frfno.equations.problem import Fields, Problem
from frfno.equations.scaling import WAVENUMBER, scales, stated_terms
from frfno.files.storage import write_bytes
from frfno.numerics.grids import Grid
from frfno.surrogate import ranges
from frfno.surrogate.predictor import Predictor
from frfno.surrogate.statistics import free_of_units

Inputs = tuple[Tensor, ...]
_NAMES = "u0", "nu", "alpha", "s"
_AGREEMENT = 1e-3  # float32 rounding differs between runtimes by about a hundredth of this


class OnGrid(nn.Module):
    """`predict` on one grid, without its checks: a function of tensors that torch can transform."""

    def __init__(self, surrogate: Predictor, grid: Grid) -> None:
        super().__init__()
        self.surrogate, self.grid = surrogate, grid

    def forward(
        self,
        u0: Fields,
        nu: Float[Tensor, "batch coefficient *nodes"],
        alpha: Float[Tensor, "batch"],
        s: Float[Tensor, "batch"],
    ) -> Fields:
        equation, grid = self.surrogate.equation, self.grid
        problem = Problem(
            equation, grid, u0, nu, alpha, s, torch.full_like(alpha, equation.horizon)
        )
        u, specialist = self.surrogate(problem), self.surrogate.specialist
        if specialist is not None and (trunk := specialist.operator.trunk) is not None:
            special = ranges.typical(specialist.ranges, free_of_units(problem, trunk))
            u = torch.where(problem.per_sample(special), specialist(problem), u)
        return grid.embed(grid.hold(grid.interior(u), problem.held()))


def export(surrogate: Predictor, path: Path, grid: Grid) -> None:
    """Write the graph once it is found to agree with `predict`, at other batch sizes."""
    writers = {".onnx": _onnx, ".pt2": _program}
    if path.suffix.lower() not in writers:
        raise ValueError(f"path={str(path)!r} is not allowed: end it in .onnx or .pt2")
    module, example = OnGrid(surrogate, grid), _inputs(surrogate, grid, 2)
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        module(*example)  # so that its constants exist before tracing
        batch = {0: torch.export.Dim("batch", min=1)}
        try:
            program = torch.export.export(module, example, dynamic_shapes=(batch,) * len(example))
        except RuntimeError as error:
            raise ValueError(
                f"model={surrogate.name} cannot be exported with a free batch size: "
                f"{str(error).strip().partition(chr(10))[0]}"
            ) from error
        data, run = writers[path.suffix.lower()](program)
        for inputs in (_inputs(surrogate, grid, count) for count in (1, 3)):
            expected = surrogate.predict(*inputs)
            if not (apart := float((run(inputs) - expected).norm() / expected.norm())) < _AGREEMENT:
                raise ValueError(
                    f"the exported model is {apart:.2g} from predict, so {path} was not written: "
                    "try the other format, or use frfno.load"
                )
    write_bytes(path, data)


def _program(program: torch.export.ExportedProgram) -> tuple[bytes, Callable[[Inputs], Tensor]]:
    buffer = io.BytesIO()
    torch.export.save(program, buffer)
    written = torch.export.load(io.BytesIO(buffer.getvalue())).module()
    return buffer.getvalue(), lambda inputs: written(*inputs)


def _onnx(program: torch.export.ExportedProgram) -> tuple[bytes, Callable[[Inputs], Tensor]]:
    try:
        import onnxruntime
        import onnxscript  # noqa: F401
    except ImportError as error:
        raise ValueError(
            "ONNX needs the extra: pip install '.[onnx]'; or export to .pt2"
        ) from error
    converted = torch.onnx.export(program, input_names=_NAMES, output_names=["u"], verbose=False)
    assert converted is not None
    data = converted.model_proto.SerializeToString()
    session = onnxruntime.InferenceSession(data, providers=["CPUExecutionProvider"])

    def run(inputs: Inputs) -> Tensor:
        feed = {name: tensor.numpy() for name, tensor in zip(_NAMES, inputs, strict=True)}
        return torch.from_numpy(session.run(None, feed)[0])

    return data, run


def _inputs(surrogate: Predictor, grid: Grid, count: int) -> Inputs:
    """Smooth random fields and orders inside the trained ranges."""
    equation, random = surrogate.equation, torch.Generator().manual_seed(count)

    def drawn(key: str, default: list[float]) -> Tensor:
        low, high = surrogate.ranges.get(key, default)
        return low + (high - low) * torch.rand(count, generator=random)

    def field(channels: int, *, state: bool) -> Tensor:
        coarse = equation.grid(5)
        values = torch.randn(count, channels, *coarse.shape, generator=random)
        return coarse.resample(coarse.embed(coarse.interior(values)), grid, zero_walls=state)

    alpha, s = drawn("alpha", [0.5, 1]), drawn("s", [0.5, 1])
    size, mean = drawn("amplitude", [1, 1]), drawn("nu_mean", [1, 1])
    if surrogate.operator.trunk is not None and stated_terms(equation) is not None:
        units, clock = scales(equation), equation.horizon**alpha  # groups near one, in any units
        mean = 1 / (clock * (WAVENUMBER / units.length) ** (2 * s))
        terms = [(abs(r), p) for r, p in zip(units.rates, units.powers, strict=True) if r and p]
        size = torch.ones_like(s) / 4
        if len(set(units.powers)) == 1 and terms:
            size = (clock * terms[0][0]) ** (-1 / terms[0][1])
    spatial = (..., *[None] * (1 + grid.ndim))
    u0 = field(equation.components, state=True) * size[spatial]
    nu = (field(equation.coefficients, state=False) / 5).exp() * mean[spatial]
    return u0.contiguous(), nu.contiguous(), alpha, s
