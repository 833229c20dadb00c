"""Subdiffusion through a layer that is a hundred times slower. Usage: layers.py [PICTURE]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import frfno

rod = frfno.equation("diffusion", ndim=1, operator="flux", walls="fixed", horizon=10.0)
x = np.linspace(0, 1, 257)
nu = np.where(abs(x - 0.5) < 0.1, 0.01, 1.0)
u0 = 1.0 * (x == 0)  # the left wall is held at 1
times = [0.001, 0.01, 0.1, 1, 10]

figure, panels = plt.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
for axes, alpha in zip(panels, (1.0, 0.5), strict=True):
    u = frfno.solve(rod, u0, nu, alpha, s=1.0, snapshots=times)
    axes.axvspan(0.4, 0.6, color="0.9")
    axes.plot(x, u.T, label=[f"t = {t}" for t in times])
    axes.set(title=f"α = {alpha}", xlabel="x")
    print(f"alpha = {alpha}: u = {u[-1, 154]:.3f} just behind the layer")
panels[0].set(ylabel="u")
panels[0].legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "layers.png")
