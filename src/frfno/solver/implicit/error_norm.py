"""A step's error norm: relative L2, against a scale for each sample and component."""

import numpy as np

from frfno.runtime.compiled import compiled

_ITERATION_SHARE = 0.2  # of a step's tolerance, so that the iteration does not upset its estimate
_LOOSEST_ITERATION = 3e-3  # even where a step's error soon fades, as the predictors build on it
_FAINT_COMPONENT = 1e-3  # of the largest; one that starts from zero is not resolved below this
_FORGETTING = 8  # steps, at level 1, over which `recent` falls by a factor e

SCALES = np.dtype(
    [
        ("recent", "f8"),  # the norm of u, falling slowly, so that it bridges a pass through zero
        ("peak", "f8"),
        ("least", "f8"),  # a size below which a start from rest is not resolved
        ("smallest", "f8"),  # the least size that an earlier pass had at a snapshot
        ("iteration_error", "f8"),  # the error that the last steps' iterations may have left
    ]
)


@compiled
def error_scales(scales: np.ndarray, norm: np.ndarray, floor: float, size: np.ndarray) -> None:
    """The scales of fields with these norms. None is below `floor` times the peak."""
    for b in range(size.shape[0]):
        largest = 0.0
        for c in range(size.shape[1]):
            g = scales[b, c]
            size[b, c] = max(norm[b, c], g.recent, g.least, floor * g.peak)
            largest = max(largest, size[b, c])
        for c in range(size.shape[1]):
            size[b, c] = max(size[b, c], min(_FAINT_COMPONENT * largest, scales[b, c].smallest))


@compiled
def iteration_tolerance(
    controllers: np.ndarray,
    pace: np.ndarray,
    growth: np.ndarray,
    weight: np.ndarray,
    unit: np.ndarray,
    noise: float,
    size: np.ndarray,
    allowed: np.ndarray,
) -> None:
    """The error allowed to a step's iteration, and what a growing reaction changes."""
    for b in range(len(controllers)):
        c = controllers[b]
        if growth[b] > unit[b]:  # an error made early or in a short step then does not fade
            c.persistence = max(c.persistence, 1.0)
        allowed[b] = (
            min(_ITERATION_SHARE * c.tolerance / c.persistence, _LOOSEST_ITERATION)
            * c.iteration_factor
        )
        # A step that outlasts the growth would damp a small unstable mode unseen. So there the
        # change of u is resolved, however small it is.
        c.outlasts_growth = 2 * growth[b] > weight[b]
        if c.outlasts_growth:
            allowed[b] /= 4
            for i in range(size.shape[1]):
                if pace[b, i] > 0:
                    rounding = 3 * noise * size[b, i] / c.tolerance
                    size[b, i] = min(size[b, i], max(3 * pace[b, i] * c.span, rounding))
        allowed[b] = max(allowed[b], noise / 10)


@compiled
def correction_norm(
    controllers: np.ndarray,
    scales: np.ndarray,
    norm: np.ndarray,
    distance: np.ndarray,
    solved: np.ndarray,
    size: np.ndarray,
    error: np.ndarray,
) -> None:
    """The distance of each solution from its predictor, in the error norm."""
    for b in range(len(controllers)):
        error[b] = 0.0
        for c in range(size.shape[1]):
            g = scales[b, c]
            if size[b, c] == 0 and solved[b]:  # from rest, a first try shows what size to expect
                g.least = norm[b, c] / 10
            if not controllers[b].outlasts_growth:
                size[b, c] = max(size[b, c], norm[b, c])
            # What the last steps' iterations left in the guess would not shrink with this step.
            apart = max(distance[b, c] - 2 * g.iteration_error, distance[b, c] / 8)
            if not norm[b, c] < np.inf:
                error[b] = np.inf
            elif size[b, c] > 0:
                error[b] = max(error[b], apart / size[b, c])


@compiled
def update_scales(
    controllers: np.ndarray,
    scales: np.ndarray,
    accepted: np.ndarray,
    norm: np.ndarray,
    size: np.ndarray,
    allowed: np.ndarray,
) -> tuple[int, int, float]:
    """Take in the accepted steps. Returns their count, the snapshots passed, the largest norm."""
    count, passed, largest = 0, 0, 0.0
    for b in range(len(controllers)):
        if accepted[b]:
            count, passed = count + 1, passed + controllers[b].passed
            for c in range(size.shape[1]):
                g = scales[b, c]
                g.iteration_error = max(g.iteration_error / 2, allowed[b] * size[b, c])
                g.recent = max(
                    norm[b, c], g.recent * (1 - 1 / (_FORGETTING * controllers[b].level))
                )
                g.peak, largest = max(g.peak, norm[b, c]), max(largest, norm[b, c])
    return count, passed, largest
