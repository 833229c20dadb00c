"""Modules that a release had elsewhere stay importable there."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each old package: the new package of some modules; "old:new" for one that was renamed too.
_MOVES = {
    "data": {
        "files": "queries storage writers",
        "files.binary": "containers",
        "files.text": "text_cells:cells text_grids:grids",
        "data.datasets": "layouts pairs sources streams times",
    },
    "equations": {"formulas": "spelling"},
    "files": {
        "files.binary": "containers hdf5 matlab vtk",
        "files.text": "tables text_cells:cells text_exports:exports text_grids:grids "
        "text_headers:headers text_pivots:pivots text_points:points",
    },
    "numerics": {
        "memory": "caputo:weights memory:sums mesh mittag_leffler propagator",
        "runtime": "allocator compiled precision",
    },
    "solver": {
        "solver.adjoint": "gradients:node",
        "solver.implicit": "anderson clock:controller fused gauge:error_norm history linearisation "
        "march splitting sweeps tape tolerance:refinement",
        "solver.panels": "collocation:method",
        "solver.shortcuts": "exact exponential krylov",
        "solver.uniform": "loop:integration residuals resolvent schemes stability stepper",
    },
    "studies": {"studies.harness": "bench comparison perturbed timing work_precision"},
    "surrogate": {"inverse": "identification"},
}
MOVED = {
    f"frfno.{old}.{name.partition(':')[0]}": f"frfno.{new}.{name.rpartition(':')[2]}"
    for old, moves in _MOVES.items()
    for new, names in moves.items()
    for name in names.split()
}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def install() -> None:
    sys.meta_path.append(_Forwarder())
