"""α, s and ν from eight noisy sensors, through the solver. Usage: sensors.py [PICTURE]"""

import sys

import numpy as np

import frfno

rod = frfno.equation("diffusion", ndim=1, horizon=1.0)
x = np.linspace(0, 1, 129)
u0 = np.sin(np.pi * x) * np.exp(-(((x - 0.4) / 0.12) ** 2))

# Stand-ins for measurements, from a finer grid than the fit will use.
times, nodes = np.geomspace(0.01, 1, 20), np.arange(9, 128, 16)
values = frfno.solve(rod, u0, 0.1, alpha=0.7, s=0.8, snapshots=times, tol=1e-5)[:, nodes]
values += 0.003 * np.random.default_rng(0).standard_normal(values.shape)

fit = frfno.identify(
    rod, u0[::2], 1.0, values, times=times, sensors=x[nodes], unknowns=["alpha", "s", "nu"],
    noise=0.003, plot=sys.argv[1] if len(sys.argv) > 1 else "sensors.png",
)  # fmt: skip
for name, value in fit.values.items():
    print(f"{name} = {value:.4f} ± {fit.errors[name]:.4f}")
