"""A run's settings, as typed models. Their defaults are in `conf/`."""

from frfno.settings.run import Config, Settings

__all__ = ["Config", "Settings"]
