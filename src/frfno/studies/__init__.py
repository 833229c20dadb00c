"""One file per study: those of the paper, and ours."""

from frfno.studies import (
    ablation,
    accuracy,
    bandwidth,
    baselines,
    born,
    breadth,
    cost,
    error_floor,
    integer_order,
    inverse,
    long_horizon,
    main,
    order_scan,
    propagator_error,
    robustness,
    shipped,
    solver_convergence,
    space_time,
    spectral_tail,
    tolerance,
    weights,
)

# Each module has a docstring, a rough COST, and `run(bench) -> Outcome`.
STUDIES = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        solver_convergence,
        tolerance,
        main,
        long_horizon,
        integer_order,
        space_time,
        ablation,
        robustness,
        propagator_error,
        born,
        spectral_tail,
        error_floor,
        order_scan,
        bandwidth,
        breadth,
        cost,
        baselines,
        accuracy,
        weights,
        shipped,
        inverse,
    )
}
