"""The field ν(x) from four experiments, through the solver. Usage: medium.py [PICTURE]"""

import sys

import numpy as np

import frfno

plate = frfno.equation("diffusion", horizon=0.04)
x, y = np.meshgrid(*[np.linspace(0, 1, 33)] * 2, indexing="ij")
nu = 1 + np.exp(-((x - 0.35) ** 2 + (y - 0.6) ** 2) / 0.04)
waves = (1, 1), (2, 1), (1, 2), (3, 3)
u0 = np.stack([np.sin(i * np.pi * x) * np.sin(j * np.pi * y) for i, j in waves])

# Stand-ins for measurements, from a finer grid than the fit will use.
observed = frfno.solve(plate, u0, nu, alpha=0.8, s=0.7)[:, ::2, ::2]
observed += 0.002 * np.random.default_rng(0).standard_normal(observed.shape)

fit = frfno.identify(
    plate, u0[:, ::2, ::2], 1.0, observed, unknowns="nu_field", alpha=0.8, s=0.7,
    plot=sys.argv[1] if len(sys.argv) > 1 else "medium.png",
)  # fmt: skip
print(f"nu is {np.linalg.norm(fit.nu - nu[::2, ::2]) / np.linalg.norm(fit.nu):.3f} from the truth")
