"""From a TOML file to a model, its data and settings."""

from qcjax.config.loading import Config, load_config

__all__ = ["Config", "load_config"]
