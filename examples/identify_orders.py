"""Recover α and s from a noisy 33² observation of the accurate solver's field.

python examples/identify_orders.py [CASES]
"""

import sys

import numpy as np

import frfno
from frfno.data.designs import Distribution
from frfno.data.fields import LogNormal, Sine

cases = int(sys.argv[1]) if len(sys.argv) > 1 else 48
model = frfno.load("burgers")
burgers = model.equation

# Fresh draws from the published distribution, solved at 129² and observed at every fourth node.
inputs = Distribution(burgers, Sine(modes=8, decay=1.0, deviation=0.5), LogNormal(), 129)
draws = inputs.independent("fresh", cases, (0.55, 0.95), (0.35, 0.78))
fine = inputs.render(draws, burgers.grid(129))
u0, nu = (field[:, 0].float().numpy() for field in (fine.u0, fine.nu))
truth = frfno.solve(burgers, u0, nu, draws.alpha, draws.s)
u0, nu, truth = (field[:, ::4, ::4] for field in (u0, nu, truth))
noise = np.random.default_rng(0).standard_normal(truth.shape)
observed = truth + 0.01 * np.sqrt((truth**2).mean((1, 2), keepdims=True)) * noise

fit = frfno.identify(model, u0, nu, observed)

for name, true, found, error in [
    ("alpha", draws.alpha, fit.alpha, fit.alpha_error),
    ("s", draws.s, fit.s, fit.s_error),
]:
    miss = np.abs(found - true)
    print(
        f"{name}: median error {np.median(miss):.4f}, largest {miss.max():.4f}, "
        f"median standard error {np.median(error):.4f}"
    )
