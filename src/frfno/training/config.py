"""What the types of the settings cannot check, checked before any work starts."""

import torch

from frfno.data.datasets.pairs import settled
from frfno.data.plan import families
from frfno.equations.arguments import make_problem
from frfno.settings import Config, Settings
from frfno.settings.problem import DataSettings, KeySettings, WideSettings
from frfno.solver.uniform import require_offered
from frfno.surrogate.models import require_supported
from frfno.training.sizes import require_room


def check(config: Config) -> Settings:
    """The settings, unless they cannot work together."""
    settings = Settings.of(config)
    if settings.data.file is None:
        settings.equation.build().require_known("solving labels")
        families(settings.data, settings.equation.build())
        _require_no_file_settings(settings.data)
        _require_solvable(settings)
    elif settings.loss.residual_weight:
        raise ValueError(
            "data.file does not hold the solver's history, which PINO's residual needs: use "
            "another model"
        )
    else:
        settings = settled(settings)
    data, trainer = settings.data, settings.trainer
    require_supported(settings.equation.build(), settings.model.name, settings.ablation)
    if data.keys.extra and data.augment:
        raise ValueError("a symmetry cannot move data.keys.extra: give data.augment=false")
    require_room(settings)
    _require_family_used(settings)
    if trainer.gradient_clip_algorithm and not (
        trainer.gradient_clip_val or settings.optimizer.clip
    ):
        raise ValueError(
            "trainer.gradient_clip_algorithm has no effect: give trainer.gradient_clip_val"
        )
    return settings


def _require_solvable(settings: Settings) -> None:
    """At both ends of the orders' ranges, and at the s between them that a skew forbids."""
    data, equation = settings.data, settings.equation.build()
    alphas, ss = data.alpha + (data.test_alpha or []), data.s + (data.test_s or [])
    if data.family == "wide":
        alphas, ss = alphas + data.wide.alpha, ss + data.wide.s
    nodes = min(settings.resolution.train, 33) if equation.ndim else None
    alpha, s = (
        [min(alphas), max(alphas), max(alphas)],
        [min(ss), max(ss), min(max(0.5, min(ss)), max(ss))],
    )
    u0 = torch.zeros(3, equation.components, *equation.grid(nodes or 1).shape[: equation.ndim])
    try:
        problem = make_problem(equation, u0, 1.0, alpha, s)[0]
    except ValueError as error:
        raise ValueError(f"{error}. In training, data.alpha and data.s are their ranges") from None
    if settings.loss.residual_weight:
        require_offered(problem, "PINO's residual", "use model=frfno or fno")
    if settings.labels.kind == "paper":
        require_offered(problem, "labels=paper", "pass labels=accurate")


def _require_no_file_settings(data: DataSettings) -> None:
    given = [
        key
        for key in ("test_file", "axes", "time", "nu", "resample")
        if getattr(data, key) is not None
    ]
    if given := given + ["keys"] * (data.keys != KeySettings()):
        raise ValueError(f"data.{given[0]} has no effect without data.file: give that too")


def _require_family_used(settings: Settings) -> None:
    data = settings.data
    if "wide" not in (data.family, data.test_family):
        ranges = data.wide.model_dump(exclude={"peak", "positive"})  # those come with an equation
        if changed := [
            key for key, value in ranges.items() if value != getattr(WideSettings(), key)
        ]:
            raise ValueError(f"data.wide.{changed[0]} has no effect: give data.family=wide too")
    elif data.file is not None:
        if data.test_family != "published":  # as shipped weights store it
            raise ValueError("the wide family has no effect with data.file: leave one out")
    elif settings.labels.kind == "paper" or settings.loss.residual_weight:
        raise ValueError("the wide family needs labels=accurate, and a model other than PINO")
    elif data.family == "wide" and settings.model.name not in ("two_level", "two_grid"):
        raise ValueError(
            f"data.family=wide varies the time and the units, which model={settings.model.name} "
            "is not told: use model=two_level"
        )
    elif settings.evaluation.rollout > 1 and (data.test_family or data.family) == "wide":
        raise ValueError("evaluation.rollout needs one horizon: give data.test_family=published")
