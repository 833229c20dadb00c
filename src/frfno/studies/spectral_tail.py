"""Theory test 5b: the residual's spectral tail falls no faster than the solution's."""

import torch
from torch import Tensor

from frfno import equations
from frfno.evaluation import figures
from frfno.evaluation.tables import Table, figure
from frfno.solver.api import propagate, solve
from frfno.studies.harness.bench import Bench, Outcome
from frfno.studies.harness.perturbed import ALPHA, S

COST = "1 minute"


def run(bench: Bench) -> Outcome:
    nodes, count, steps = bench.pick((65, 24, 800), (65, 24, 800), (17, 2, 40))
    source = bench.plan().distribution
    grid = source.equation.grid(nodes)
    problem = source.render(source.published_test(count, (1, 1), (1, 1)), grid)
    cutoffs = list(range(2, min(41, nodes - 2), 2))
    size = grid.symbol(problem.u0).sqrt() / torch.pi

    def tail(u: Tensor) -> Tensor:
        energy = grid.transform(grid.interior(u)).square()
        return torch.stack([energy[size >= k - 1e-9].sum(0).sqrt().mean() for k in cutoffs])

    linear = equations.equation(source.equation, beta=0.0)
    cases = {
        "Burgers": (source.equation, problem.nu, "0.32 at K = 2; 0.93 to 1.04 from K = 12"),
        "β = 0": (linear, problem.nu, "levels off"),
        "β = 0, ν = 1": (linear, 1.0, "about 0.03"),
    }
    shown, rows, ratios = [k for k in (2, 6, 12, 24, 40) if k in cutoffs], [], {}
    with figures.canvas(bench.out / "tails.png") as ((axes,),):
        for name, (equation, nu, paper) in cases.items():
            u = solve(equation, problem.u0, nu, ALPHA, S, scheme="paper", steps=steps)
            whole, rest = (
                tail(u),
                tail(u - propagate(equation, problem.u0, nu, ALPHA, S, steps=steps)),
            )
            # Without ν or β nothing fills the modes above those of u₀, and the ratio is 0/0.
            ratio = torch.where(whole > 1e-9 * whole[0], rest / whole, 0).tolist()
            ratios[name] = ratio
            rows.append([name, *(figure(round(ratio[cutoffs.index(k)], 4)) for k in shown), paper])
            axes.plot(cutoffs, ratio, ".-", label=name)
        axes.set(xlabel="K", ylabel="tail of the residual / tail of the solution")
        axes.legend()
    header = ["", *(f"K = {k}" for k in shown), "the paper's"]
    note = (
        f"The first {count} test cases at {nodes}², α = {ALPHA}, s = {S}; {steps} steps, float64. "
        "The ratio is given as 0 where the solution's own tail is below 1e-9 of it."
    )
    return Outcome(
        [Table("The ratio of tail norms", header, rows, note)], {"K": cutoffs, "ratio": ratios}
    )
