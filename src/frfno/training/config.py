"""What the types of the settings cannot check, checked before any work starts."""

from frfno.data.fields import family
from frfno.settings import Config, Settings
from frfno.surrogate.models import require_supported


def check(config: Config) -> Settings:
    """The settings, unless they cannot work together."""
    settings = Settings.of(config)
    data, trainer = settings.data, settings.trainer
    require_supported(settings.equation.build(), settings.model.name, settings.ablation)
    if data.file is None:
        family(data.initial or {}), family(data.coefficient or {})
    elif settings.loss.residual_weight or data.snapshots > 1:
        raise ValueError(
            "data.file holds neither the solver's history nor earlier times, which PINO's residual "
            "and data.snapshots need: use another model, and data.snapshots=1"
        )
    if trainer.gradient_clip_algorithm and not (
        trainer.gradient_clip_val or settings.optimizer.clip
    ):
        raise ValueError(
            "trainer.gradient_clip_algorithm has no effect: give trainer.gradient_clip_val"
        )
    return settings
