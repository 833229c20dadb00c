"""Families of random fields.

A family turns standard normal noise into a function, which can be rendered on any grid.
Its normalisation is measured on a reference grid, so one draw is the same function on all.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, cast

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.problem import Fields
from frfno.formulas.spelling import nearest
from frfno.numerics.grids import Grid

Noise = Float[Tensor, "batch component *modes"]


class Family(ABC):
    @abstractmethod
    def noise_shape(self, ndim: int) -> tuple[int, ...]:
        """The normal numbers that one component of one draw needs."""

    @abstractmethod
    def render(self, noise: Noise, grid: Grid, reference: Grid) -> Fields:
        """The fields at the stored nodes of `grid`, in float64."""


def _phases(grid: Grid, k: Tensor) -> list[Float[Tensor, "modes nodes"]]:
    """π k x / length along each axis."""
    axes = zip(grid.offsets(), grid.lengths, strict=True)
    return [math.pi * k[:, None] * x.flatten() / length for x, length in axes]


def synthesise(coefficients: Tensor, bases: Sequence[Tensor]) -> Tensor:
    for basis in bases:
        coefficients = coefficients.movedim(2, -1) @ basis
    return coefficients


def _lattice(k: Tensor, ndim: int) -> Float[Tensor, "axis *modes"]:
    return torch.stack(torch.meshgrid(*[k] * ndim, indexing="ij"))


def _rms(u: Tensor, dims: Sequence[int]) -> Tensor:
    return u.square().mean(tuple(dims), keepdim=True).sqrt()


@dataclass(frozen=True, kw_only=True)
class Series(Family):
    """A series up to wavenumber `modes` with amplitudes that fall as its power `decay`.

    It is standardised over the interior to `mean` and `deviation`. Without a mean it is only
    scaled, to the RMS `deviation`.
    """

    modes: int
    decay: float
    deviation: float = 1.0
    mean: float | None = None

    @abstractmethod
    def raw(self, noise: Noise, grid: Grid) -> Fields: ...

    def render(self, noise: Noise, grid: Grid, reference: Grid) -> Fields:
        u = grid.interior(self.raw(noise, grid))
        sample = u if reference == grid else reference.interior(self.raw(noise, reference))
        centre = 0 if self.mean is None else sample.mean(grid.dims, keepdim=True)
        scaled = (u - centre) * (self.deviation / _rms(sample - centre, grid.dims))
        return grid.embed(scaled + (self.mean or 0))


class Sine(Series):
    """Sine modes with amplitudes |k|^-decay. A mean makes the field jump at zero walls.

    Between other walls, the modes are those that suit them.
    """

    def noise_shape(self, ndim: int) -> tuple[int, ...]:
        return (self.modes,) * ndim

    def raw(self, noise: Noise, grid: Grid) -> Fields:
        k = torch.arange(1, self.modes + 1, dtype=torch.float64)
        amplitude = _lattice(k, grid.ndim).square().sum(0) ** (-self.decay / 2)
        return synthesise(
            noise * amplitude, [grid.harmonics(i, k, state=True) for i in range(grid.ndim)]
        )


class Fourier(Series):
    """Periodic modes with complex amplitudes (1 + |k|∞)^-decay, and zero mean."""

    def noise_shape(self, ndim: int) -> tuple[int, ...]:
        return (*(2 * self.modes + 1,) * ndim, 2)

    def raw(self, noise: Noise, grid: Grid) -> Fields:
        k = torch.arange(-self.modes, self.modes + 1, dtype=torch.float64)
        lattice = _lattice(k, grid.ndim)
        size = lattice.abs().amax(0)
        spectrum = torch.view_as_complex(noise) * (1 + size) ** -self.decay * (size > 0)
        bases = [torch.exp(2j * phase) for phase in _phases(grid, k)]
        return synthesise(self._derive(spectrum, lattice, grid), bases).real

    def _derive(self, spectrum: Tensor, lattice: Tensor, grid: Grid) -> Tensor:
        return spectrum


class Curl(Fourier):
    """The curl of a three-dimensional Fourier potential, so free of divergence."""

    def _derive(self, spectrum: Tensor, lattice: Tensor, grid: Grid) -> Tensor:
        k = lattice / lattice.new_tensor(grid.lengths).view(3, 1, 1, 1)
        return torch.linalg.cross(1j * k[None], spectrum, dim=1)

    def render(self, noise: Noise, grid: Grid, reference: Grid) -> Fields:
        # One scale for all components, or the divergence would no longer vanish.
        scale = self.deviation / _rms(self.raw(noise, reference), (1, *grid.dims))
        return self.raw(noise, grid) * scale


@dataclass(frozen=True, kw_only=True)
class LogNormal(Family):
    """exp(g) over its mean, for g a Karhunen-Loève sum of the lowest `terms` cosine modes."""

    terms: int = 20
    deviation: float = 0.35

    def noise_shape(self, ndim: int) -> tuple[int, ...]:
        return (self.terms,)

    def render(self, noise: Noise, grid: Grid, reference: Grid) -> Fields:
        pool = itertools.product(range(self.terms), repeat=grid.ndim)
        k = torch.tensor(sorted(pool, key=lambda mode: sum(m * m for m in mode))[: self.terms])
        energy = 1 / (1 + k.double().square().sum(1))

        def cosines(on: Grid) -> Float[Tensor, "terms *nodes"]:
            modes = torch.ones(self.terms, *on.shape, dtype=torch.float64)
            for axis in range(on.ndim):
                waves = on.harmonics(axis, k[:, axis].double(), state=False)
                modes = modes * waves.view(
                    -1, *[n if i == axis else 1 for i, n in enumerate(on.shape)]
                )
            return modes

        sample = cosines(reference)
        scale = self.deviation * (energy / energy.sum()).sqrt() / _rms(sample, grid.dims).flatten()
        mean = torch.tensordot(noise * scale, sample, 1).exp().mean(grid.dims, keepdim=True)
        return torch.tensordot(noise * scale, cosines(grid), 1).exp() / mean


@dataclass(frozen=True, kw_only=True)
class Bounded(Family):
    """A zero-mean series about the middle of a range, scaled to touch one end of it.

    `ranges` holds [low, high] for each component, and `basis` is "sine" or "fourier".
    """

    ranges: Sequence[Sequence[float]]
    basis: str = "sine"
    modes: int = 4
    decay: float = 1.5

    @property
    def _series(self) -> Series:
        if self.basis not in ("sine", "fourier"):
            raise ValueError(f"basis={self.basis!r} is unknown: choose sine or fourier")
        return (Sine if self.basis == "sine" else Fourier)(modes=self.modes, decay=self.decay)

    def noise_shape(self, ndim: int) -> tuple[int, ...]:
        return self._series.noise_shape(ndim)

    def render(self, noise: Noise, grid: Grid, reference: Grid) -> Fields:
        sample = self._series.raw(noise, reference)
        centre = sample.mean(grid.dims, keepdim=True)
        largest = (sample - centre).abs().amax(grid.dims, keepdim=True)
        low, high = noise.new_tensor(self.ranges).T.reshape(2, -1, *[1] * grid.ndim)
        return torch.lerp(low, high, (1 + (self._series.raw(noise, grid) - centre) / largest) / 2)


@dataclass(frozen=True, kw_only=True)
class Bumps(Family):
    """`count` Gaussian bumps, at the same places in every component, on a background.

    `widths` is their range as shares of the box. `background` and `heights` are per component.
    """

    count: int = 4
    widths: Sequence[float] = (0.04, 0.2)
    background: Sequence[float] = (0.0,)
    heights: Sequence[float] = (1.0,)

    def noise_shape(self, ndim: int) -> tuple[int, ...]:
        return self.count, 1 + ndim

    def render(self, noise: Noise, grid: Grid, reference: Grid) -> Fields:
        spread = (..., *[None] * grid.ndim)
        share, *centres = (part[spread] for part in torch.special.ndtr(noise[:, 0]).unbind(-1))
        width, clear = self.widths[0] + share * (self.widths[1] - self.widths[0]), torch.ones(())
        for x, centre, axis in zip(grid.offsets(), centres, grid.axes, strict=True):
            apart = x / axis.length - centre
            apart = apart if axis.ends else torch.sin(math.pi * apart) / math.pi
            clear = clear * torch.exp(-((apart / width) ** 2))
        cover = 1 - (1 - clear).prod(1, keepdim=True)
        background, height = (noise.new_tensor(v)[spread] for v in (self.background, self.heights))
        return grid.embed(
            grid.interior(background + height * cover).expand(-1, noise.shape[1], *[-1] * grid.ndim)
        )


@dataclass(frozen=True, kw_only=True)
class Constant(Family):
    """One of `values`, each as likely, over the whole domain."""

    values: Sequence[float]

    def noise_shape(self, ndim: int) -> tuple[int, ...]:
        return (1,) * ndim

    def render(self, noise: Noise, grid: Grid, reference: Grid) -> Fields:
        count = len(self.values)
        choice = (torch.special.ndtr(noise) * count).long().clamp_max(count - 1)
        return noise.new_tensor(self.values)[choice].expand(-1, -1, *grid.shape)


@dataclass(frozen=True, kw_only=True)
class Uniform(Family):
    """One value over the whole domain, uniform in a range. `ranges` has one for each component."""

    ranges: Sequence[Sequence[float]]

    def noise_shape(self, ndim: int) -> tuple[int, ...]:
        return (1,) * ndim

    def render(self, noise: Noise, grid: Grid, reference: Grid) -> Fields:
        low, high = noise.new_tensor(self.ranges).T.reshape(2, -1, *[1] * grid.ndim)
        return torch.lerp(low, high, torch.special.ndtr(noise)).expand(-1, -1, *grid.shape)


FAMILIES: dict[str, type[Family]] = {
    "sine": Sine,
    "fourier": Fourier,
    "curl": Curl,
    "lognormal": LogNormal,
    "bounded": Bounded,
    "bumps": Bumps,
    "constant": Constant,
    "uniform": Uniform,
}


def family(settings: Mapping[str, Any]) -> Family:
    """The family that a config describes by its `kind` and parameters."""
    parameters = dict(settings)
    kind = parameters.pop("kind", None)
    if kind not in FAMILIES:
        raise ValueError(f"field kind={kind!r} is unknown: choose from {', '.join(FAMILIES)}")
    known = [field.name for field in fields(cast(Any, FAMILIES[kind]))]
    if unknown := [key for key in parameters if key not in known]:
        raise ValueError(
            f"a {kind} field has no setting {unknown[0]!r}: it takes {', '.join(known)}."
            f"{nearest(unknown[0], known)}"
        )
    try:
        return FAMILIES[kind](**parameters)
    except TypeError as error:
        raise ValueError(f"the settings of a {kind} field do not fit: {error}") from None
