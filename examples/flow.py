"""A decaying flow, with and without memory. Usage: flow.py [PICTURE]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import frfno

flow = frfno.equation("navier_stokes_2d", horizon=4.0)
k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(64, 1 / 64)] * 2))
noise = np.fft.fft2(np.random.default_rng(0).standard_normal((64, 64)))
vorticity = np.fft.ifft2(noise * k**2 * np.exp(-((k / 3) ** 2))).real
vorticity *= 4 / vorticity.std()

fields = {"t = 0": vorticity}
for alpha in 1.0, 0.7:
    fields[f"t = 4, α = {alpha}"] = u = frfno.solve(flow, vorticity, 1e-3, alpha, s=1.0, tol=0.01)
    print(f"alpha = {alpha}: {(u**2).mean() / 16:.3f} of the enstrophy is left")

figure, panels = plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained")
for axes, (title, u) in zip(panels, fields.items(), strict=True):
    axes.imshow(u.T, cmap="RdBu_r", origin="lower", vmin=-abs(u).max(), vmax=abs(u).max())
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "flow.png")
