"""Learn a reaction term from five snapshots, through the solver. Usage: learned_term.py [STEPS]"""

import sys
from dataclasses import dataclass

import torch

import frfno


@dataclass(frozen=True, kw_only=True)
class Learned(frfno.Equation):
    net: torch.nn.Module

    ndim = 1

    def nonlinear(self, u, grid):
        return self.net(u[..., None])[..., 0]


torch.manual_seed(0)
u0 = 0.6 * torch.sin(torch.pi * torch.linspace(0, 1, 33))
given = u0, 0.05, 0.8, 0.9  # with ν, α and s
data = frfno.solve(frfno.equation("fisher_kpp", ndim=1, horizon=1.0, rho=2.0), *given, snapshots=5)

net = torch.nn.Sequential(torch.nn.Linear(1, 12), torch.nn.Tanh(), torch.nn.Linear(12, 1))
optimizer = torch.optim.LBFGS(
    net.parameters(),
    max_iter=int(sys.argv[1]) if sys.argv[1:] else 60,
    line_search_fn="strong_wolfe",
)


def misfit():
    optimizer.zero_grad()
    loss = (frfno.solve(Learned(horizon=1.0, net=net), *given, snapshots=5) - data).square().sum()
    loss.backward()
    return loss


first = optimizer.step(misfit)
print(f"the misfit fell from {first:.3g} to {misfit():.3g}")
for u in (0.2, 0.4, 0.6):
    print(f"N({u}) = {net(torch.tensor([u])).item():.3f}, where the truth is {2 * u * (1 - u):.3f}")
