"""Which of the stored times of a file's trajectories a run learns."""

import numpy as np

from frfno.settings.problem import DataSettings


def chosen_levels(
    stored: np.ndarray | None, count: int, begun: bool, data: DataSettings
) -> tuple[list[int], float | None]:
    """Equally spaced levels among `count`; and the last one's time, if the file states times.

    Args:
        stored: The coordinates of the time axis, if it has any.
        begun: Whether the first level is the input itself.
    """
    physical = stored is not None
    times = np.arange(count) + (not begun)
    if stored is not None:
        times = stored.astype(float) - stored[0] * begun
    last = count - 1
    if data.time is not None:
        listed = times if stored is None else stored
        last = int(np.abs(listed - data.time).argmin())
        if abs(listed[last] - data.time) > 1e-3 * data.time:
            raise ValueError(
                f"data.time={data.time} is not stored: the {'times' if physical else 'steps'} run "
                f"from {listed[0]:.6g} to {listed[-1]:.6g}, and the nearest is {listed[last]:.6g}"
            )
    later = [i for i in range(last + 1) if times[i] > 0]
    wanted = data.snapshots if data.snapshots > 1 or data.time is not None else len(later)
    if not later or len(later) % wanted:
        raise ValueError(
            f"data.snapshots={wanted} does not divide the {len(later)} later time(s) that it holds"
        )
    stride = len(later) // wanted
    levels = later[stride - 1 :: stride]
    if np.abs(times[levels] / times[last] * wanted - np.arange(1, wanted + 1)).max() > 0.01:
        raise ValueError(
            "its times are not equally spaced from the input's: choose one with data.time"
        )
    return levels, float(f"{times[last]:.7g}") if physical else None
