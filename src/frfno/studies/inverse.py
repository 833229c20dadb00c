"""Ours: α, s and ν from sensors, and a field ν(x) from four experiments, through the solver."""

import time
import warnings

import numpy as np

from frfno import equations
from frfno.evaluation import figures
from frfno.evaluation.record import hardware
from frfno.evaluation.tables import Table, figure
from frfno.inverse.identification import identify
from frfno.solver.api import solve
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.comparison import machine
from frfno.training.devices import claim_device

COST = "5 minutes"
_NOISE = 0.01  # of the RMS of the data
_NAMES = "alpha", "s", "nu"
_KINDS = "independent", "of correlation 0.9 in time", "in the first frame too"


def run(bench: Bench) -> Outcome:
    device = claim_device(bench.config().trainer)
    seeds, nodes = range(bench.pick(100, 100, 1)), bench.pick(65, 65, 17)
    fits = {kind: [_sensors(seed, nodes, kind) for seed in seeds] for kind in _KINDS}
    misses, errors, seconds, _ = map(np.array, zip(*(draws := fits[_KINDS[0]]), strict=True))
    rows = [
        [
            name + " (relative)" * (name == "nu"),
            *(f"{v:.2g}" for v in (np.median(abs(miss)), abs(miss).max(), np.median(error))),
        ]
        for name, miss, error in zip(_NAMES, misses.T, errors.T, strict=True)
    ]
    media = [_medium(seed, bench.pick(33, 33, 9)) for seed in range(bench.pick(3, 3, 1))]
    with figures.canvas(bench.out / "medium.png", 1, 3, (3.6, 3.0)) as (panels,):
        true, found = media[0][:2]
        for axes, values, title in zip(
            panels, (true, found, found - true), ("true ν", "fitted ν", "difference"), strict=True
        ):
            ends = (None, None) if title == "difference" else (true.min(), true.max())
            axes.figure.colorbar(
                axes.imshow(
                    values.T, origin="lower", extent=(0, 1, 0, 1), vmin=ends[0], vmax=ends[1]
                )
            )
            axes.set(title=title, xlabel="x", ylabel="y")
    fields = [
        [str(i), figure(100 * np.linalg.norm(b - a) / np.linalg.norm(a)), f"{t:.0f}"]
        for i, (a, b, t) in enumerate(media)
    ]
    about = (
        "Data from a grid twice as fine, with noise of 1 % of their RMS, which the fit is not "
        f"told; on {machine(hardware(device))}."
    )
    first = Table(
        "Fisher-KPP in 1-D, from 8 sensors off the nodes at 20 times",
        [
            "",
            "median error",
            "largest",
            "median standard error",
        ],
        rows,
        f"Seeds 0 to {len(draws) - 1}. A fit took {np.median(seconds):.2g} s, and at most "
        f"{seconds.max():.2g} s. {about}",
    )
    second = Table(
        "A smooth ν(x) of Burgers' equation, from four experiments at two times",
        ["seed", "error, %", "seconds"],
        fields,
        about,
    )
    held = [
        [
            kind,
            *map(str, np.sum([np.abs(m) <= 1.96 * e for m, e, *_ in own], 0)),
            str(sum(fit[3] for fit in own)),
        ]
        for kind, own in fits.items()
    ]
    coverage = Table(
        f"Of {len(seeds)} such fits, those whose 95 % interval holds the truth",
        ["noise", *_NAMES, "fits with a note"],
        held,
        "The noise of the first frame, 1 % of its RMS, is stated; the others are not.",
    )
    return Outcome(
        [first, coverage, second], {"misses": misses.tolist(), "errors": errors.tolist()}
    )


def _deviation(values: np.ndarray) -> float:
    return float(_NOISE * np.sqrt(np.mean(values**2)))


def _noisy(values: np.ndarray, random: np.random.Generator, correlation: float = 0.0) -> np.ndarray:
    noise = random.standard_normal(values.shape)
    for i in range(1, len(noise)):
        noise[i] = correlation * noise[i - 1] + (1 - correlation**2) ** 0.5 * noise[i]
    return values + _deviation(values) * noise


def _sensors(
    seed: int, nodes: int, kind: str = _KINDS[0]
) -> tuple[np.ndarray, np.ndarray, float, bool]:
    """The misses of α, s and log ν, their standard errors, the seconds, and if it has notes."""
    from scipy.interpolate import CubicSpline

    random = np.random.default_rng(seed)
    equation, x = (
        equations.equation("fisher_kpp", ndim=1, rho=1.0, horizon=1.0),
        np.linspace(0, 1, 2 * nodes - 1),
    )
    true = random.uniform(0.55, 0.95), random.uniform(0.5, 0.9), 0.1 * 3 ** random.uniform(-1, 1)
    u0 = np.sin(np.pi * x) * np.exp(-(((x - random.uniform(0.3, 0.5)) / 0.12) ** 2))
    times, sensors = np.geomspace(0.01, 1, 20), (np.arange(8) + random.uniform(0.2, 0.8, 8)) / 8
    u = solve(equation, u0, true[2], *true[:2], snapshots=times.tolist(), tol=1e-6)
    observed = _noisy(CubicSpline(x, u, 1)(sensors), random, 0.9 * (kind == _KINDS[1]))
    u0, noise = u0[::2], _deviation(u0) if kind == _KINDS[2] else None
    u0 = u0 if noise is None else np.pad(_noisy(u0, random)[1:-1], 1)
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):  # every draw counts, whatever is said of it
        fit = identify(
            equation,
            u0,
            0.1,
            observed,
            times=times,
            sensors=sensors,
            unknowns=_NAMES,
            u0_noise=noise,
        )
    misses = [fit.alpha - true[0], fit.s - true[1], np.log(fit.nu / true[2])]
    errors = [fit.alpha_error, fit.s_error, fit.errors["nu"] / fit.nu]
    return np.array(misses), np.array(errors), time.perf_counter() - started, bool(fit.notes)


def _medium(seed: int, nodes: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The true ν, the fitted one, and the seconds."""
    random, equation = (
        np.random.default_rng(seed),
        equations.equation("burgers", beta=1.0, horizon=0.04),
    )
    x, y = np.meshgrid(*[np.linspace(0, 1, 2 * nodes - 1)] * 2, indexing="ij")
    (a, b), (c, d) = random.uniform(0.25, 0.75, (2, 2))
    nu = np.exp(
        0.8 * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.04)
        - 0.5 * np.exp(-((x - c) ** 2 + (y - d) ** 2) / 0.08)
    )
    u0 = np.stack(
        [np.sin(i * np.pi * x) * np.sin(j * np.pi * y) for i, j in ((1, 1), (2, 1), (1, 2), (3, 3))]
    )
    times = [0.01, 0.04]
    u = solve(equation, u0, nu, 0.8, 0.7, snapshots=times, tol=1e-5)
    observed, started = _noisy(u[..., ::2, ::2], random), time.perf_counter()
    fit = identify(
        equation, u0[:, ::2, ::2], 1.0, observed, times=times, unknowns="nu_field", alpha=0.8, s=0.7
    )
    return nu[::2, ::2], fit.nu, time.perf_counter() - started
