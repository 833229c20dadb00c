"""A Gray-Scott pattern as the order s falls. Usage: pattern.py [PICTURE]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import frfno

reactor = frfno.equation("gray_scott", horizon=1500.0)
x = np.arange(96) / 96
seed = np.exp(-((x[:, None] - 0.5) ** 2 + 2 * (x - 0.5) ** 2) / 0.005)
orders = np.array([1.0, 0.9, 0.8])
u0 = np.stack([[1 - seed / 2, seed / 4]] * 3).astype(np.float32)
nu = np.array([[2e-5, 1e-5]]) * 1000 ** (1 - orders[:, None])  # equal damping at |k|² = 1000

u = frfno.solve(reactor, u0, nu, alpha=1.0, s=orders, tol=0.02)

figure, panels = plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained")
for axes, v, s in zip(panels, u[:, 1], orders, strict=True):
    axes.imshow(v.T, origin="lower", extent=(0, 1, 0, 1))
    axes.set(title=f"v at s = {s}", xticks=[], yticks=[])
    print(f"s = {s}: v reaches {v.max():.3f}")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "pattern.png")
