"""Importing a user's file of equations or models."""

import importlib.util
import sys
from pathlib import Path


def load_plugin(path: str | None) -> None:
    """Import a user's Python file. Only a command line or a composed config may name one."""
    if path is None:
        return
    file = Path(path).expanduser().resolve()
    spec = importlib.util.spec_from_file_location(f"frfno_plugin_{file.stem}", file)
    if not file.is_file() or spec is None or spec.loader is None:
        raise ValueError(f"plugin={path} is not a Python file")
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    exec(compile(file.read_bytes(), file, "exec"), vars(module))  # bytecode caches can be stale
