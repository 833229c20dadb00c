"""Sums of tempered Caputo kernels on any mesh, as weights of the increments uʲ - uʲ⁻¹.

Time runs in segments, which start at 0 and wherever the forcing jumps. Solutions leave such a
start like t^α, so u is taken as a piecewise polynomial in σ = (t - origin)^(1/power), and the
kernel is integrated against it. At α = 1 that is a variable-step BDF method in σ.

A mesh is one record per sample. It lists the last intervals only; older ones are folded into a
sum of exponentials. Interval j ends at node j, and its increment is in row j of the history.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import rgamma

from frfno.runtime.compiled import compiled

ROWS = 48  # intervals that a mesh can list
KEPT = 16  # of which so many remain after a fold
HIGHEST_DEGREE = 5

_POINTS, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(6)) + np.array([[1], [0]])) / 2
_SINGULAR_POINTS = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
_FROM_MOMENTS = np.linalg.inv(np.vander(_SINGULAR_POINTS, increasing=True).T)

_UNTEMPERED = 2.0  # e-folds of tempering that the singular rule can follow
FIELDS: list[Any] = [
    ("power", "f8"),
    ("degree", "i8"),
    ("count", "i8"),  # the last accepted node; interval count + 1 is the step being tried
    ("first", "i8"),  # the first interval that is not folded
    ("sigma", "f8", ROWS),  # σ at the end of each interval
    ("origin", "f8", ROWS),  # the time at which its segment starts
    ("begin", "i8", ROWS),  # the node at which its segment starts
]
Mesh = Any  # a record with those fields, or a `Whole`


class Whole(NamedTuple):
    """A mesh of any length, of which nothing is folded."""

    power: float
    degree: int
    first: int
    sigma: np.ndarray
    origin: np.ndarray
    begin: np.ndarray


def begin(meshes: np.ndarray, power: np.ndarray, degree: np.ndarray) -> None:
    """Make empty meshes of zeroed records."""
    meshes["power"], meshes["degree"], meshes["first"] = power, degree, 1


def terms_of(c: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Rows of c, the order a, c/Γ(1-a), and the rule for  c ∫₀¹ x^(-a) g(x) dx / Γ(1-a)."""
    c, a = c[..., None], orders[..., None]
    scale, moments = c * rgamma(2 - a), np.ones((*orders.shape, len(_SINGULAR_POINTS)))
    moments[..., 1:] = (1 - a) / (np.arange(2, moments.shape[-1] + 1) - a)
    return np.concatenate([c, a, scale * (1 - a), scale * (moments @ _FROM_MOMENTS.T)], -1)


@compiled
def _node(mesh: Mesh, node: int, interval: int) -> float:
    """σ at a node, in the segment of `interval`."""
    return 0.0 if node == mesh.begin[interval] else mesh.sigma[node]


@compiled
def _spread(
    mesh: Mesh, interval: int, low: int, high: int, moments: np.ndarray, out: np.ndarray
) -> None:
    """Add to `out` the weights of a functional of the polynomial through nodes low to high.

    `moments[k]` is its value on x^k, for x = (σ at the interval's end - σ) / its width. This is
    Björck and Pereyra's solution of the Vandermonde system, in place.
    """
    end = mesh.sigma[interval]
    width, n = end - _node(mesh, interval - 1, interval), high - low
    for k in range(n):
        x = (end - _node(mesh, high - k, interval)) / width
        for i in range(n, k, -1):
            moments[i] -= x * moments[i - 1]
    for k in range(n - 1, -1, -1):
        for i in range(k + 1, n + 1):
            gap = _node(mesh, high - i + k + 1, interval) - _node(mesh, high - i, interval)
            moments[i] *= width / gap
        for i in range(k, n):
            moments[i] -= moments[i + 1]
    total = 0.0
    for i in range(n):
        total += moments[i]
        out[high - i] += total


@compiled
def _stencil(mesh: Mesh, interval: int, last: int) -> tuple[int, int]:
    """The nodes of an interval's polynomial: centred on it, within its segment and `last`."""
    start = mesh.begin[interval]
    low, high = max(start, interval - 1 - mesh.degree // 2), interval
    while high < min(last, low + mesh.degree) and mesh.begin[high + 1] == start:
        high += 1
    return max(start, high - mesh.degree), high


@compiled
def _age(mesh: Mesh, node: int, interval: int, back: float) -> float:
    """The time from σ = (the interval's end - back) to a later node, without cancellation."""
    now = mesh.sigma[node]
    if mesh.begin[node] == mesh.begin[interval]:
        back += now - mesh.sigma[interval]
        return -(now**mesh.power) * math.expm1(mesh.power * math.log1p(-min(back / now, 1.0)))
    then = (mesh.sigma[interval] - back) ** mesh.power
    return max(mesh.origin[node] - mesh.origin[interval] - then, 0.0) + now**mesh.power


@compiled
def _integrate(
    mesh: Mesh,
    node: int,
    interval: int,
    terms: np.ndarray,
    rate: float,
    left: float,
    moments: np.ndarray,
) -> None:
    """Add to `moments` those of ∫ kernel(age at `node`) du over an interval, from x = `left` back.

    The kernel is exp(-rate·age) times the sum of any `terms`. The interval is cut into pieces that
    are each no wider than their distance from the node.
    """
    width = mesh.sigma[interval] - _node(mesh, interval - 1, interval)
    near = _age(mesh, node, interval, 0.0)
    reach = max(near / max(_age(mesh, node, interval, width) - near, 1e-300), 1e-12)
    while left < 1:
        right = min(2 * left + reach, 1.0)
        for q in range(len(_POINTS)):
            x = left + (right - left) * _POINTS[q]
            age = _age(mesh, node, interval, x * width)
            term, logarithm = 0.0, math.log(age) if len(terms) else 0.0
            for j in range(len(terms)):
                term += terms[j, 2] * math.exp(-terms[j, 1] * logarithm - rate * age)
            term = (term if len(terms) else math.exp(-rate * age)) * (right - left) * _WEIGHTS[q]
            for k in range(1, len(moments)):
                moments[k] -= k * term
                term *= x
        left = right


@compiled
def _derivative(
    mesh: Mesh, n: int, terms: np.ndarray, tempering: float, moments: np.ndarray, memory: np.ndarray
) -> None:
    """Put the weights of a kernel at node n into the zeroed `memory`."""
    lasting = False
    for j in range(len(terms)):
        lasting = lasting or terms[j, 2] != 0
    for j in range(mesh.first, n if lasting else 0):
        for k in range(len(moments)):
            moments[k] = 0.0
        _integrate(mesh, n, j, terms, tempering, 0.0, moments)
        low, high = _stencil(mesh, j, n)
        _spread(mesh, j, low, high, moments, memory)
    now = mesh.sigma[n]
    width = now - _node(mesh, n - 1, n)
    first = mesh.power * now**mesh.power * width / now  # age / x, in the limit x → 0
    part = _UNTEMPERED / max(tempering * first, _UNTEMPERED)
    for k in range(len(moments)):
        moments[k] = 0.0
    for q in range(len(_SINGULAR_POINTS)):
        x = part * _SINGULAR_POINTS[q]
        pace = _age(mesh, n, n, x * width) / x if x > 0 else first
        term, logarithm = 0.0, math.log(pace * part)
        for j in range(len(terms)):
            term += (
                terms[j, 3 + q] * part * math.exp(-terms[j, 1] * logarithm - tempering * pace * x)
            )
        for k in range(1, len(moments)):
            moments[k] -= k * term
            term *= x
    if part < 1:
        _integrate(mesh, n, n, terms, tempering, part, moments)
    low, high = _stencil(mesh, n, n)
    _spread(mesh, n, low, high, moments, memory)


@compiled
def all_weights(mesh: Mesh, terms: np.ndarray, tempering: float, out: np.ndarray) -> None:
    """A kernel at every node of a whole mesh."""
    moments = np.empty(HIGHEST_DEGREE + 1)
    for n in range(1, len(out)):
        _derivative(mesh, n, terms, tempering, moments, out[n])


@compiled
def step_weights(
    meshes: np.ndarray,
    terms: np.ndarray,
    tempering: np.ndarray,
    weights: np.ndarray,
    leading: np.ndarray,
) -> None:
    """The step being tried: kernel i gives  leading[i]·(u - guess) + Σ weights[1 + i]·increments.

    The guess extrapolates the last nodes, as the last u + Σ weights[0]·increments.
    """
    moments = np.empty(HIGHEST_DEGREE + 1)
    for b in range(len(meshes)):
        mesh, guess = meshes[b], weights[b, 0]
        n = mesh.count + 1
        for i in range(weights.shape[1]):
            for j in range(ROWS):
                weights[b, i, j] = 0.0
        for k in range(len(moments)):
            moments[k] = -1.0 if k else 0.0
        _spread(mesh, n, max(mesh.begin[n], n - 1 - mesh.degree), n - 1, moments, guess)
        for i in range(terms.shape[1]):
            memory = weights[b, 1 + i]
            _derivative(mesh, n, terms[b, i], tempering[b], moments, memory)
            leading[b, i], memory[n] = memory[n], 0.0
            for j in range(n):
                memory[j] += leading[b, i] * guess[j]


@compiled
def value_weights(mesh: Mesh, n: int, sigma: float, out: np.ndarray) -> None:
    """u at a σ of interval n, as u at its end + Σ out·increments."""
    moments = np.empty(HIGHEST_DEGREE + 1)
    low, high = _stencil(mesh, n, n)
    x = (mesh.sigma[n] - sigma) / (mesh.sigma[n] - _node(mesh, n - 1, n))
    for k in range(len(moments)):
        moments[k] = x ** float(k) if k else 0.0
    _spread(mesh, n, low, high, moments, out)


@compiled
def output_weights(
    meshes: np.ndarray, samples: np.ndarray, times: np.ndarray, out: np.ndarray
) -> None:
    """`value_weights` for times in the last accepted interval of the sample listed beside each."""
    for i in range(len(times)):
        mesh = meshes[samples[i]]
        sigma = max(times[i] - mesh.origin[mesh.count], 0.0) ** (1 / mesh.power)
        value_weights(mesh, mesh.count, sigma, out[i])


@compiled
def fold_weights(meshes: np.ndarray, b: int, rates: np.ndarray, out: np.ndarray) -> None:
    """Weights of ∫ exp(-rate·age at the last node) du over the intervals that a fold removes."""
    mesh, moments, none = meshes[b], np.empty(HIGHEST_DEGREE + 1), np.empty((0, 3))
    for k in range(len(rates)):
        for j in range(mesh.first, mesh.count - KEPT + HIGHEST_DEGREE + 1):
            for i in range(len(moments)):
                moments[i] = 0.0
            _integrate(mesh, mesh.count, j, none, rates[k], 0.0, moments)
            low, high = _stencil(mesh, j, mesh.count)
            _spread(mesh, j, low, high, moments, out[k])


@compiled
def elapsed(meshes: np.ndarray, b: int, node: int, earlier: int) -> float:
    """The time between two nodes."""
    return _age(meshes[b], node, earlier, 0.0)


def drop_folded(mesh: Mesh) -> int:
    """Renumber a mesh after a fold, and return by how much."""
    shift = int(mesh["count"]) - KEPT
    for name in ("sigma", "origin", "begin"):
        mesh[name][:-shift] = mesh[name][shift:].copy()
    mesh["begin"] -= shift
    mesh["count"], mesh["first"] = KEPT, HIGHEST_DEGREE + 1
    return shift


def exponentials(alpha: Any, youngest: float, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Rates and coefficients whose sum is t^(-α)/Γ(1-α) to `error`, for t from `youngest` to 1.

    It is the trapezoidal rule in log λ for sin(πα)/π ∫ λ^(α-1) e^(-λt) dλ, with two terms for
    all the slowest rates. The rates do not depend on α, and a smaller `youngest` only appends some.
    """
    digits = math.log(30 / error)
    spacing, slowest = math.pi**2 / digits, math.log(error) / 2
    rates = np.exp(np.arange(slowest, math.log(digits / youngest) + spacing, spacing))
    mass, moment = (rates[0] ** alpha / -np.expm1(-p * spacing) for p in (alpha, alpha + 1))
    coefficients = np.concatenate(
        [*map(np.atleast_1d, (mass - moment, moment)), rates[1:] ** alpha], -1
    )
    return np.r_[0, rates], coefficients * spacing * np.sin(math.pi * alpha) / math.pi
