"""Problems as other libraries solve them. The race times these, and the tests compare them."""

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


def stiff_allen_cahn():
    """The same with a reaction so fast that it needs implicit steps."""
    equation, *others = allen_cahn()
    return frfno.equation(equation, rho=60.0), *others


def _matrix(nu, s):
    k = np.arange(1, len(nu) - 1)
    sines = np.sin(np.pi * np.outer(k, k) / (len(nu) - 1)) * np.sqrt(2 / (len(nu) - 1))
    return sines * (np.pi * k) ** (2 * s) @ sines


def pycaputo_reaction(steps, grading=2.0, given=None):
    """A function that solves `allen_cahn` by trapezoidal steps, given the matrix and Jacobian."""
    from pycaputo.controller import make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode.caputo import Trapezoidal
    from pycaputo.stepping import evolve

    equation, u0, nu, alpha, s = given or allen_cahn()
    matrix, rho = nu[1:-1, None] * _matrix(nu, s), equation.rho

    def run():
        control = make_graded_controller(0.0, equation.horizon, nsteps=steps, r=grading)
        method = Trapezoidal(
            ds=(CaputoDerivative(alpha),) * len(matrix),
            control=control,
            source=lambda t, u: rho * (u - u**3) - matrix @ u,
            source_jac=lambda t, u: np.diag(rho * (1 - 3 * u * u)) - matrix,
            y0=(u0[1:-1],),
        )
        events = evolve(method, dtinit=control.timesteps[0])
        return np.pad([event for event in events if isinstance(event, StepCompleted)][-1].y, 1)

    return run


def brusselator():
    """The arguments of `frfno.solve` for a fractional ODE system on its way to a cycle."""
    terms = {"u": "1 - 4*u + u**2*v", "v": "3*u - u**2*v"}
    return frfno.equation("formula", terms=terms, ndim=0, horizon=10.0), [1.0, 2.0], None, 0.8


def pycaputo_system(steps):
    """A function that solves `brusselator` by the predictor-corrector method."""
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode.caputo import PECE
    from pycaputo.stepping import evolve

    equation, u0, _, alpha = brusselator()

    def source(t, y):
        made = y[0] ** 2 * y[1] - 3 * y[0]
        return np.array([1 - y[0] + made, -made])

    def run():
        control = make_fixed_controller(step := equation.horizon / steps, 0.0, equation.horizon)
        orders = (CaputoDerivative(alpha),) * 2
        method = PECE(orders, control, source, (np.array(u0),), corrector_iterations=1)
        return list(evolve(method, dtinit=step))[-1].y

    return run


def diffusing_brusselator():
    """The arguments of `frfno.solve` for BRUSS, a stiff test problem of Hairer and Wanner."""
    terms, x = {"u": "1 - 4*u + u**2*v", "v": "3*u - u**2*v"}, np.linspace(0, 1, 129)
    box = {"ndim": 1, "horizon": 10.0, "walls": {"x": {"value": [1, 3]}}, "operator": "flux"}
    u0 = np.stack([1 + np.sin(2 * np.pi * x), 3 + 0 * x])
    return frfno.equation("formula", terms=terms, **box), u0, 0.02, 1, 1


def scipy_bdf(tol):
    """A function that solves `diffusing_brusselator`, given its sparse Jacobian."""
    from scipy import sparse
    from scipy.integrate import solve_ivp

    equation, u0, nu, _, _ = diffusing_brusselator()
    n, rate = u0.shape[1] - 2, nu * (u0.shape[1] - 1) ** 2
    line = sparse.diags([rate, -2 * rate, rate], [-1, 0, 1], (n, n))
    matrix, inflow = sparse.block_diag([line, line], "csc"), np.zeros((2, n))
    inflow[:, [0, -1]] = rate * u0[:, [0, -1]]

    def slope(t, y):
        made = y[:n] ** 2 * y[n:] - 3 * y[:n]
        return matrix @ y + inflow.ravel() + np.r_[1 - y[:n] + made, -made]

    def jacobian(t, y):
        by_u, by_v = 2 * y[:n] * y[n:] - 3, y[:n] ** 2
        return matrix + sparse.diags([np.r_[by_u - 1, -by_v], by_v, -by_u], [0, n, -n])

    def run():
        span, u = (0, equation.horizon), u0.copy()
        found = solve_ivp(slope, span, u0[:, 1:-1].ravel(), "BDF", jac=jacobian, rtol=tol, atol=tol)
        u[:, 1:-1] = found.y[:, -1].reshape(2, n)
        return u

    return run


def medium():
    """The arguments of `frfno.solve` for linear diffusion with a varying ν at 33²."""
    x, y = np.meshgrid(*[np.linspace(0, 1, 33)] * 2, indexing="ij")
    u0 = np.exp(-((x - 0.4) ** 2 + (y - 0.5) ** 2) / 0.02) * np.sin(np.pi * x) * np.sin(np.pi * y)
    nu = 0.1 * np.exp(0.5 * np.cos(3 * x) * np.cos(5 * y))
    return frfno.equation("diffusion", horizon=0.5), u0, nu, 0.7, 0.75


def dfsc_medium(dimension):
    """A function that solves `medium` by Lanczos's method, given the symmetrised matrix."""
    import dfsc
    import torch

    from frfno.studies.harness.cases import dense_laplacian

    equation, u0, nu, alpha, s = medium()
    root = np.sqrt(nu[1:-1, 1:-1]).ravel()
    matrix = torch.tensor(root[:, None] * dense_laplacian(nu.shape, s) * root)
    start, times = (
        torch.tensor(u0[1:-1, 1:-1].ravel() / root),
        torch.tensor([equation.horizon]).double(),
    )
    problem = dfsc.OperatorSpectralProblem((matrix + matrix.T) / 2, start, times, alpha, beta=2.0)
    method = dfsc.MLSLKrylov(krylov_dimension=dimension, estimate_error=False)
    return lambda: np.pad((dfsc.solve(problem, method).values.numpy() * root).reshape(31, 31), 1)


# Ours and py-pde's: the terms and the walls; then the axes, u0 and ν.
CLASSICAL = {
    "Fisher-KPP from an inlet, in 1-D": (
        ("4*u*(1 - u) - dx(u)/2", "4*u*(1 - u) - d_dx(u)/2"),
        ({"x-": {"value": 1}, "x+": "neumann"}, {"x-": {"value": 1}, "x+": {"derivative": 0}}),
        1,
        "exp(-50*x**2)",
        0.02,
    ),
    "Allen-Cahn between insulated walls, in 2-D": (
        ("8*u*(1 - u**2)",) * 2,
        ("neumann", {"derivative": 0}),
        2,
        "0.3*cos(2*pi*x)*cos(3*pi*y) + 0.2*cos(pi*x) + 0.1*cos(4*pi*y)",
        0.01,
    ),
}
HORIZON = 0.5


def py_pde(name, cells):
    """Functions that solve a `CLASSICAL` problem at the centres of cells, compiled once."""
    import pde
    from scipy.integrate import solve_ivp

    (_, terms), (_, walls), ndim, u0, nu = CLASSICAL[name]
    start = pde.ScalarField.from_expression(pde.CartesianGrid([[0, 1]] * ndim, cells), u0)
    equation = pde.PDE({"u": f"{nu}*laplace(u) + {terms}"}, bc=walls)
    slope, steps = (
        equation.make_pde_rhs(start, backend="numba"),
        int(np.ceil(2.5 * ndim * nu * cells**2 * HORIZON)),
    )
    euler = pde.solvers.EulerSolver(equation, backend="numba").make_stepper(start, HORIZON / steps)

    def explicit():
        euler(state := start.copy(), 0.0, HORIZON)
        return state.data

    def adaptive():
        shape = start.data.shape
        found = solve_ivp(
            lambda t, u: slope(u.reshape(shape), t).ravel(),
            (0, HORIZON),
            start.data.ravel(),
            "LSODA" if ndim == 1 else "RK23",
            [HORIZON],
            rtol=1e-5,
            atol=1e-7,
            **({"lband": 1, "uband": 1} if ndim == 1 else {}),
        )
        return found.y.reshape(shape)

    return {f"{cells} cells, Euler": explicit, f"{cells} cells, SciPy": adaptive}
