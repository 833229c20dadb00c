"""Two problems as other libraries solve them. The race times these, and the tests compare them."""

import numpy as np

import frfno


def exponax_flow(nodes, nu, horizon, steps, order=4):
    """A compiled function from a batch of vorticities to those at the horizon, at α = s = 1."""
    import exponax
    import jax

    stepper = exponax.stepper.NavierStokesVorticity(
        2, 1.0, nodes, horizon / steps, diffusivity=nu, order=order
    )
    # It stays in the spectrum between steps, and its vorticity has the opposite sign to ours.
    whole = exponax.RepeatedStepper(stepper, steps)
    run = jax.jit(jax.vmap(lambda vorticity: -whole(-vorticity)))
    return lambda vorticity: np.asarray(run(vorticity))


def allen_cahn():
    """The arguments of `frfno.solve` for a 1-D problem between zero walls."""
    x = np.linspace(0, 1, 65)
    u0 = np.pad((0.5 * np.sin(2 * np.pi * x) + 0.3 * np.sin(3 * np.pi * x))[1:-1], 1)
    equation = frfno.equation("allen_cahn", ndim=1, horizon=1.0, rho=2.0)
    return equation, u0, 0.05 * (1 + 0.5 * np.cos(2 * np.pi * x)), 0.7, 0.75


def pycaputo_reaction(steps, grading=2.0):
    """A function that solves `allen_cahn` by trapezoidal steps, given the matrix and Jacobian."""
    from pycaputo.controller import make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode.caputo import Trapezoidal
    from pycaputo.stepping import evolve

    equation, u0, nu, alpha, s = allen_cahn()
    k = np.arange(1, len(u0) - 1)
    sines = np.sin(np.pi * np.outer(k, k) / (len(u0) - 1)) * np.sqrt(2 / (len(u0) - 1))
    matrix, rho = nu[1:-1, None] * (sines * (np.pi * k) ** (2 * s) @ sines), equation.rho

    def run():
        control = make_graded_controller(0.0, equation.horizon, nsteps=steps, r=grading)
        method = Trapezoidal(
            ds=(CaputoDerivative(alpha),) * len(k),
            control=control,
            source=lambda t, u: rho * (u - u**3) - matrix @ u,
            source_jac=lambda t, u: np.diag(rho * (1 - 3 * u * u)) - matrix,
            y0=(u0[1:-1],),
        )
        events = evolve(method, dtinit=control.timesteps[0])
        return np.pad([event for event in events if isinstance(event, StepCompleted)][-1].y, 1)

    return run
