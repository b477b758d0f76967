"""Typed, frozen settings, and the reading and checking of their files."""

from pfcflow.config.loading import ConfigSource, load_config
from pfcflow.config.study import Config

__all__ = ["Config", "ConfigSource", "load_config"]
