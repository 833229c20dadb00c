"""Refusing settings that cannot fit in memory, by estimates that err on the low side."""

import torch

from frfno.data.labels import common_nodes
from frfno.runtime.allocator import require_memory
from frfno.settings import Settings
from frfno.surrogate.models import build_operator

_SOLVE = 120  # bytes for each value of a field that is being solved
_LABEL = 12  # bytes for each value of a stored result, with its inputs
_WEIGHT = 16  # with its gradient and two moments


def require_room(settings: Settings) -> None:
    equation, data, options = settings.equation.build(), settings.data, settings.model.parameters
    sizes = {key: value for key, value in options.items() if type(value) is int}
    if max(sizes.values(), default=0) > 64 or sizes.get("modes", 0) > 24:
        largest = max(sizes, key=lambda key: sizes[key] * (4 if key == "modes" else 1))
        require_memory(f"model.{largest}", sizes[largest], 1e4 * sizes[largest])
        with torch.device("meta"):
            built = build_operator(
                equation, settings.model.name, options, settings.ablation, None, 2
            )
        require_memory(
            f"model.{largest}", sizes[largest], _WEIGHT * sum(p.numel() for p in built.parameters())
        )
    if data.file is not None:
        return

    def values(nodes: int) -> float:
        return equation.components * float(nodes) ** equation.ndim

    resolution, labels, accurate = (
        settings.resolution,
        settings.labels,
        settings.labels.kind != "paper",
    )
    mix = resolution.mix or [[resolution.train, data.batch_size]]
    key = "resolution.mix" if resolution.mix else "resolution.train"
    tested = resolution.evaluate[: settings.evaluation.grids]
    stored = common_nodes(equation, [nodes for nodes, _ in mix], labels.nodes if accurate else None)
    samples = data.samples if accurate else data.fields * data.order_grid**2
    grids = {
        **(
            {"labels.nodes": labels.nodes, "labels.truth_nodes": labels.truth_nodes}
            if accurate
            else {}
        ),
        key: max(nodes for nodes, _ in mix),
        "resolution.evaluate": max(tested),
        "evaluation.nodes": settings.evaluation.nodes,
    }
    for name, nodes in grids.items():
        require_memory(name, nodes, _SOLVE * values(nodes or 0))
    each = _LABEL + 4 * (data.snapshots - 1)
    if data.snapshots > samples:
        require_memory("data.snapshots", data.snapshots, samples * each * values(stored))
    count = "data.samples" if accurate else "data.fields"
    grid = "labels.nodes" if accurate and stored == labels.nodes else key
    require_memory(
        f"{count}={data.samples if accurate else data.fields} at {grid}",
        grids[grid],
        samples * each * values(stored),
    )
    require_memory(
        "data.validation_samples",
        data.validation_samples,
        data.validation_samples * each * values(stored),
    )
    require_memory(
        f"data.test_samples={data.test_samples} at resolution.evaluate",
        max(tested),
        data.test_samples * each * values(max(tested)),
    )
    if not torch.cuda.is_available() and settings.model.name != "two_level":
        hidden = 8 * sizes.get("width", 16) * sizes.get("depth", 1) / equation.components
        for nodes, size in mix:
            require_memory(
                f"a batch of {size} (data.batch_size) at {key}",
                nodes,
                min(size, samples) * hidden * values(nodes),
            )
