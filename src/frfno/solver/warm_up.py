"""Compile the solver's loops now, not in a first solve: python -m frfno.solver.warm_up"""

from functools import partial

import numpy as np
import torch

from frfno.solver import api


def warm_up() -> None:
    u0, solve = np.pad(np.ones((23, 23)), 1), partial(api.solve, check_grid=False)
    for dtype in (np.float32, np.float64):
        for nu in (1.0, 1 + u0):
            for name in ("burgers", "diffusion", "navier_stokes_2d"):
                solve(name, u0.astype(dtype), nu, 1.0, 1.0)
        solve("burgers", u0.astype(dtype), 1.0, 0.9, 1.0, forcing=lambda t: u0 * np.sin(3e3 * t))
        solve("allen_cahn", np.pad(np.ones((67, 67), dtype), 1), 1.0, 0.9, 1.0)
        solve("burgers", u0.astype(dtype), 1.0, 0.9, 1.0, scheme="paper", steps=40)
        tracked = torch.from_numpy(u0.astype(dtype)).requires_grad_()
        solve("burgers", tracked, 1.0, 0.9, 1.0).sum().backward()


if __name__ == "__main__":
    warm_up()
