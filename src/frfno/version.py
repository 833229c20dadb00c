"""The package version, which is also stamped on stored files."""

__version__ = "0.1.0"
