"""A plane as its four parts that are even or odd in x and in y, on a quarter of the nodes."""

import numpy as np

from frfno.runtime.compiled import vectorised


@vectorised
def fold(u: np.ndarray, parts: np.ndarray) -> None:
    """From (batch, component, x, y) to (batch, component, 2, 2, half of x, half of y)."""
    last, end = u.shape[2] - 1, np.uint64(u.shape[3] - 1)
    for b in range(u.shape[0]):
        for c in range(u.shape[1]):
            for i in range(parts.shape[4]):
                near, far, out = u[b, c, i], u[b, c, last - i], parts[b, c]
                ee, eo, oe, oo = out[0, 0, i], out[0, 1, i], out[1, 0, i], out[1, 1, i]
                for j in range(np.uint64(len(ee))):
                    ee[j], eo[j] = near[j] + near[end - j], near[j] - near[end - j]
                for j in range(np.uint64(len(ee))):
                    oe[j], oo[j] = far[j] + far[end - j], far[j] - far[end - j]
                for j in range(len(ee)):
                    ee[j], oe[j] = ee[j] + oe[j], ee[j] - oe[j]
                for j in range(len(ee)):
                    eo[j], oo[j] = eo[j] + oo[j], eo[j] - oo[j]


@vectorised
def unfold(parts: np.ndarray, u: np.ndarray) -> None:
    last, end = u.shape[2] - 1, np.uint64(u.shape[3] - 1)
    for b in range(u.shape[0]):
        for c in range(u.shape[1]):
            for i in range(2 * parts.shape[4]):
                k, sign, source = i // 2, u.dtype.type(1 - 2 * (i % 2)), parts[b, c]
                ee, eo, oe, oo = source[0, 0, k], source[0, 1, k], source[1, 0, k], source[1, 1, k]
                row = u[b, c, last - k if i % 2 else k]
                for j in range(np.uint64(len(ee))):
                    row[j] = ee[j] + eo[j] + sign * (oe[j] + oo[j])
                for j in range(np.uint64(len(ee))):
                    row[end - j] = ee[j] - eo[j] + sign * (oe[j] - oo[j])
