"""Mean and deviation of u(T) under random ν and orders, checked against the solver.

python examples/monte_carlo.py [SAMPLES] [PICTURE]
"""

import sys
from dataclasses import replace
from pathlib import Path

import torch

import frfno
from frfno.data.designs import Distribution
from frfno.data.fields import LogNormal, Sine
from frfno.evaluation import figures

samples = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
picture = Path(sys.argv[2] if len(sys.argv) > 2 else "outputs/monte_carlo.png")
model = frfno.load("burgers")
grid = model.equation.grid(65)

# One initial field; ν is log-normal, and the orders are known only to within a range.
inputs = Distribution(model.equation, Sine(modes=8, decay=1.0, deviation=0.5), LogNormal(), 65)
draws = inputs.independent("fresh", samples, alpha=(0.7, 0.9), s=(0.5, 0.7))
draws = replace(draws, initial=draws.initial[[0] * samples])
p = inputs.render(draws, grid).to("cpu", torch.float32)

u = model.predict(p.u0, p.nu, p.alpha, p.s)
figures.fields(picture, {"u0": p.u0[0], "mean": u.mean(0), "deviation": u.std(0)}, grid)

# The same subsample through both, so that the difference is the model's and not sampling noise.
few = p[:16]
truth = frfno.solve(model.equation, few.u0, few.nu, few.alpha, few.s)
for name, statistic in [("mean", torch.mean), ("deviation", torch.std)]:
    ours, theirs = statistic(u[:16], 0), statistic(truth, 0)
    print(f"{name}: {100 * (ours - theirs).norm() / theirs.norm():.2f} % from the solver's")
print(f"The maps of {samples} samples are in {picture}")
