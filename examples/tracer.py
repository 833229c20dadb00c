"""A tracer pulse with a tail, fitted with and without memory. Usage: tracer.py [PICTURE]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import frfno

walls = {"x-": {"value": [[0, 1], [1, 1], [1, 0]]}, "x+": "neumann"}
box = {"ndim": 1, "lengths": [2], "horizon": 6.0, "walls": walls}
classical = frfno.equation("advection_dispersion", **box)
trapping = frfno.equation(classical, memory=[[0.5, 0.5]])  # mobile-immobile: ∂u/∂t + c D^γ u
times = np.linspace(0.2, 6, 40)


def outflow(equation, nu):
    u = frfno.solve(equation, "0", nu, 1, 1, nodes=129, snapshots=times, tol=1e-2, floor=0.1)
    return u[:, 64]


seen = outflow(trapping, 0.05) + 0.005 * np.random.default_rng(0).standard_normal(40)
plt.plot(times, seen, "k.")
known = {"alpha": 1, "s": 1, "times": times, "sensors": [1.0], "nodes": 33, "tol": 1e-2}
for name, guess in ("velocity", classical), ("memory", frfno.equation(trapping, memory=[[1, 0.3]])):
    fit = frfno.identify(guess, "0", 0.1, seen[:, None], unknowns=["nu", name], **known)
    values = [list(fit.values.values())[1:]]
    fitted = frfno.equation(guess, **{name: values if name == "memory" else values[0][0]})
    plt.plot(times, outflow(fitted, fit.nu), label=f"ν and {name}")
    print(f"With {name} free, the misfit is {fit.misfit:.4f}")
plt.gca().set(xlabel="t", ylabel="concentration at x = 1")
plt.legend()
plt.savefig(sys.argv[1] if len(sys.argv) > 1 else "tracer.png")
