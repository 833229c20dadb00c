"""One pass through time, on panels that a few samples share."""

from itertools import pairwise

import numpy as np

from frfno.memory import panels
from frfno.memory.panels import Panel
from frfno.solver.forcing import ROUNDING
from frfno.solver.panels.panel import TINY, PanelEquations
from frfno.solver.panels.system import System

_MOST_TRIES, _MOST_FAILURES = 400, 4  # of panels; and of iterations, beyond one for each panel
_SHORTEST = 1e-11  # in σ
_MOST_FOLDS = 4.0  # of growth in a panel, beyond which the change of u is resolved, however small
_LOOSEST = 0.02  # relative error in a panel, however soon it fades
_CARRIED = 0.05  # of a panel's error; at its end, where the next starts, the order is far higher
_BEYOND = 0.4  # the terms that a series leaves out, over its last
_CROSSING = 0.03  # of u at a panel's ends, the least size of one that passes through zero


class Collocation:
    """Lays panels whose errors are below `tolerance`, by the last terms of their series.

    Attributes:
        u: At the snapshots, as (batch, time, values).
        size: What an error in each component is measured against there.
        error: The panels' own estimates, added up there. It knows nothing of their amplification.
        folds: The most e-folds by which the reaction may have amplified them.
    """

    def __init__(
        self, system: System, tolerance: float, factorising: bool, may_factorise: bool
    ) -> None:
        self.system, self.tolerance, self.rule = system, tolerance, panels.radau(system.degree)
        self.factorising, self.may_factorise = factorising, may_factorise
        self.schedule, self.alpha = system.task.schedule, system.alpha[:, None]
        self.orders, self.rows = np.unique(system.alpha, return_inverse=True)
        self.left, self.past = system.u0, list[Panel]()
        self.slopes = np.empty((len(self.left), 0, self.left.shape[1]))
        self.norm = self.peak = system.norms(self.left)
        self.u = np.empty((len(self.left), len(self.schedule.times), self.left.shape[1]))
        self.size, self.error = np.zeros((2, *self.u.shape[:2], self.norm.shape[1]))
        self.carried, self.folds = np.zeros_like(self.norm), np.zeros(len(self.left))
        self.growth = system.growth(self.left, np.full(len(self.left), ROUNDING), self.norm)
        self.failures = 0

    def run(self) -> bool:
        """Whether it reached the end."""
        edges, times, tries = self.schedule.edges.tolist(), self.schedule.times, 0
        accepted = True
        for origin, end in pairwise(edges):
            # σ at the snapshots, for each sample; beyond 1 for those of later segments.
            self.wanted = ((times - origin).clip(0) / (end - origin)) ** self.alpha
            start, width = 0.0, min(1.0, 20 * self.wanted[self.wanted > 0].min())
            while start < 1:
                width = min(width, self._resolving_forcing(origin, end - origin, start) - start)
                count = np.ceil((1 - start) / width - 0.1)
                stop = 1.0 if count <= 1 else start + (1 - start) / count
                wary = not accepted or (self.failures and not self.factorising)
                accepted, factor = self._try(Panel(origin, end - origin, start, stop))
                factor = min(factor, 1.2) if wary and self.failures else factor
                start, width, tries = (
                    stop if accepted else start,
                    factor * (stop - start),
                    tries + 1,
                )
                steps = len(self.past) * self.system.degree
                if (
                    tries > _MOST_TRIES
                    or width < _SHORTEST
                    or steps > self.system.task.max_steps
                    or self.failures > 1 + self.factorising * (_MOST_FAILURES + len(self.past))
                ):
                    return False
        return True

    def _resolving_forcing(self, origin: float, length: float, start: float) -> float:
        """The σ up to which the nodes pass over no feature of what drives the solve."""
        if not len(scales := self.schedule.scales):
            return np.inf
        alpha = self.orders[:, None]
        now, cells = origin + length * start ** (1 / alpha), np.arange(len(scales)) / len(scales)
        farthest = np.maximum(cells, now + 0.6 * self.system.degree * alpha**0.5 * scales)
        farthest = np.where(cells + 1 / len(scales) > now, farthest, np.inf).min(1, keepdims=True)
        return float((((farthest - origin) / length) ** alpha).min())

    def _try(self, panel: Panel) -> tuple[bool, float]:
        """Whether the panel is accepted, and the factor on its width for the next."""
        system, (origin, length, start, stop) = self.system, panel
        begin, end = (sigma ** (1 / self.alpha) for sigma in (start, stop))
        inside = (self.wanted > start) & (self.wanted <= stop)
        ahead = np.where(self.wanted > start, self.wanted, np.inf).min(1, keepdims=True)
        # An error δ made over a time τ is δ (τ/t)^(1-α) after a time t, unless a reaction grows.
        lasting = ((end - begin) / (ahead.clip(stop) ** (1 / self.alpha) - begin)) ** (
            1 - self.alpha
        )
        lasting[self.growth > 1] = 1
        allowed = np.minimum(self.tolerance / _BEYOND / lasting, max(_LOOSEST, self.tolerance))
        if (found := self._solved(panel, allowed[:, 0])) is None:
            self.failures += 1
            return False, 0.3
        u, slopes = found

        series = self.rule.series @ np.concatenate([self.left[:, None], u], 1)
        last = system.norms(series[:, -2:] * system.free)
        error, norm = np.maximum(last[:, 1], last[:, 0] / 4), system.norms(u[:, -1])
        peak = np.maximum(self.peak, norm)
        floor = (
            np.maximum(system.task.floor * peak, _CROSSING * np.minimum(norm, self.norm)) + 1e-300
        )
        size = np.maximum(norm, floor)
        if len(columns := inside.any(0).nonzero()[0]):
            inside = inside[:, columns, None]
            place = ((self.wanted[:, columns, None] - start) / (stop - start)).clip(0, 1)
            values = np.cos(np.arccos(2 * place - 1) * np.arange(system.degree + 1)) @ series
            sizes = np.maximum(system.norms(values), floor[:, None])
            # A transient before the first node shows in the series at a fraction of its size.
            doubt = 1 + system.degree * (1 - place) ** 8 * (start == 0)
            size = np.minimum(size, np.where(inside, sizes / doubt, np.inf).min(1))
        growth = system.growth(u[:, -1], origin + length * end[:, 0] * (1 - ROUNDING), norm)
        folds = np.maximum(growth, self.growth) * length * (end - begin)[:, 0]
        if (outlasting := folds > _MOST_FOLDS).any():
            moved = 3 * system.norms(u[:, -1] - self.left) * stop / (stop - start)
            size = np.where(outlasting[:, None], np.minimum(size, moved + 1e-7 * size), size)
        if not (ratio := float((error / (size * allowed)).max()) + 1e-30) < np.inf:
            return False, 0.1
        if ratio > 1:  # at the start, stiffness lowers the order
            return False, max(0.8 * ratio ** (-1 / (system.degree if start else 2.5)), 0.03)

        if len(columns):
            errors = _BEYOND * (doubt * error[:, None] + self.carried[:, None])
            for kept, new in (self.u, values), (self.size, sizes), (self.error, errors):
                kept[:, columns] = np.where(inside, new, kept[:, columns])
        self.carried = self.carried + _CARRIED * error * lasting
        self.left, self.norm, self.peak, self.growth = u[:, -1], norm, peak, growth
        self.folds, self.slopes = self.folds + folds, np.concatenate([self.slopes, slopes], 1)
        self.past.append(panel)
        return True, min(0.85 * ratio ** (-1 / system.degree), 3.0) * (1 + (start == 0))

    def _solved(self, panel: Panel, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """u and its slope at the nodes."""
        system, rule, (origin, length, start, stop) = self.system, self.rule, panel
        known = self.left[:, None]
        if self.past and self.orders[0] < 1:
            earlier = panels.past_weights(rule, self.orders, self.past, panel)
            known = system.u0[:, None] + earlier[self.rows] @ self.slopes
        times = origin + length * (start + (stop - start) * rule.nodes) ** (1 / self.alpha)
        times = times.clip(origin * (1 + ROUNDING), (origin + length) * (1 - ROUNDING))
        guess = system.set_times(times, self.left[:, None].repeat(system.degree, 1))
        derivative = panels.derivative(system.degree, self.orders, panel)
        derivative = panels.Derivative(*(part[self.rows] for part in derivative))
        size = np.maximum(self.norm, system.task.floor * self.peak)
        equations = PanelEquations(system, derivative, known, times, size, _BEYOND * allowed)
        u = None if self.factorising else equations.by_modes(guess)
        if u is None and (self.factorising or self.may_factorise):
            self.factorising = True
            u = (equations.by_newton if guess.shape[2] <= TINY else equations.by_factors)(guess)
        return None if u is None else (u, derivative.matrix @ (u - known))
