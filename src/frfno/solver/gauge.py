"""What a step's errors are measured against, for each sample and component."""

import numpy as np

from frfno.numerics.compiled import compiled

# A solution is measured against no less than this share of its largest size so far.
FLOOR = 1e-6
_ITERATION_SHARE = 0.2  # of a step's tolerance

GAUGE = np.dtype(
    [
        ("recent", "f8"),  # the norm of u, falling slowly, so that it bridges a pass through zero
        ("peak", "f8"),
        ("least", "f8"),  # a size below which a start from rest is not resolved
        ("smallest", "f8"),  # the least size that an earlier pass had at a snapshot
        ("slack", "f8"),  # the error that the last steps' iterations may have left
    ]
)


@compiled
def sizes(gauges: np.ndarray, norm: np.ndarray, noise: float, size: np.ndarray) -> None:
    """The sizes of fields with these norms."""
    for b in range(size.shape[0]):
        largest = 0.0
        for c in range(size.shape[1]):
            g = gauges[b, c]
            size[b, c] = max(norm[b, c], g.recent, g.least, max(FLOOR, noise) * g.peak)
            largest = max(largest, size[b, c])
        for c in range(size.shape[1]):
            size[b, c] = max(size[b, c], min(1e-3 * largest, gauges[b, c].smallest))


@compiled
def brace(
    clocks: np.ndarray,
    pace: np.ndarray,
    growth: np.ndarray,
    weight: np.ndarray,
    unit: np.ndarray,
    noise: float,
    size: np.ndarray,
    allowed: np.ndarray,
) -> None:
    """The error allowed to a step's iteration, and what a growing reaction changes."""
    for b in range(len(clocks)):
        c = clocks[b]
        if growth[b] > unit[b]:  # an error made early or in a short step then does not fade
            c.influence = 1.0
        allowed[b] = min(_ITERATION_SHARE * c.tolerance / c.influence, 3e-3) * c.care
        # A step that outlasts the growth would damp a small unstable mode unseen. So there the
        # change of u is resolved, however small it is.
        c.wary = 2 * growth[b] > weight[b]
        if c.wary:
            allowed[b] /= 4
            for i in range(size.shape[1]):
                if pace[b, i] > 0:
                    rounding = 3 * noise * size[b, i] / c.tolerance
                    size[b, i] = min(size[b, i], max(3 * pace[b, i] * c.span, rounding))
        allowed[b] = max(allowed[b], noise / 10)


@compiled
def measure(
    clocks: np.ndarray,
    gauges: np.ndarray,
    norm: np.ndarray,
    distance: np.ndarray,
    solved: np.ndarray,
    size: np.ndarray,
    error: np.ndarray,
) -> None:
    """How far each solution is from its guess, for its size."""
    for b in range(len(clocks)):
        error[b] = 0.0
        for c in range(size.shape[1]):
            g = gauges[b, c]
            if size[b, c] == 0 and solved[b]:  # from rest, a first try shows what size to expect
                g.least = norm[b, c] / 10
            if not clocks[b].wary:
                size[b, c] = max(size[b, c], norm[b, c])
            # What the last steps' iterations left in the guess would not shrink with this step.
            apart = max(distance[b, c] - 2 * g.slack, distance[b, c] / 8)
            if not norm[b, c] < np.inf:
                error[b] = np.inf
            elif size[b, c] > 0:
                error[b] = max(error[b], apart / size[b, c])


@compiled
def note(
    clocks: np.ndarray,
    gauges: np.ndarray,
    accepted: np.ndarray,
    norm: np.ndarray,
    size: np.ndarray,
    allowed: np.ndarray,
) -> tuple[int, int, float]:
    """Take in the accepted steps. Returns their count, the snapshots passed, the largest norm."""
    count, passed, largest = 0, 0, 0.0
    for b in range(len(clocks)):
        if accepted[b]:
            count, passed = count + 1, passed + clocks[b].passed
            for c in range(size.shape[1]):
                g = gauges[b, c]
                g.slack = max(g.slack / 2, allowed[b] * size[b, c])
                g.recent = max(norm[b, c], g.recent * (1 - 1 / (8 * clocks[b].level)))
                g.peak, largest = max(g.peak, norm[b, c]), max(largest, norm[b, c])
    return count, passed, largest
