"""Modules that a release had elsewhere stay importable there."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_FILES = "containers", "queries", "storage", "text_cells", "text_grids", "writers"
_HARNESS = "bench", "comparison", "perturbed", "timing", "work_precision"
MOVED = {
    **{f"frfno.data.{name}": f"frfno.files.{name}" for name in _FILES},
    **{f"frfno.studies.{name}": f"frfno.studies.harness.{name}" for name in _HARNESS},
    "frfno.solver.loop": "frfno.solver.uniform",
    "frfno.surrogate.identification": "frfno.inverse.identification",
}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def install() -> None:
    sys.meta_path.append(_Forwarder())
