"""The mean time to leave a shape, by steps and by jumps. Usage: shape.py [PICTURE]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import frfno

keyhole = "x**2 + (y - 0.4)**2 < 0.3 or (abs(x) < 0.25 and abs(y + 0.3) < 0.6)"
box = {"lengths": [2, 2], "origin": [-1, -1], "region": keyhole}
room = frfno.equation("diffusion", operator="integral", **box)

figure, panels = plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained")
for axes, s in zip(panels, (1.0, 0.6, 0.2), strict=True):
    time = frfno.steady(room, nu=1.0, s=s, forcing=1.0, nodes=257)
    image = axes.imshow(np.where(time > 0, time, np.nan).T, origin="lower", extent=(-1, 1, -1, 1))
    figure.colorbar(image, shrink=0.8)
    axes.set(title=f"s = {s}", xticks=[], yticks=[])
    print(f"s = {s}: at most {time.max():.3f}")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "shape.png")
