"""Which settings differ between stored work and the command that would continue it."""

from collections.abc import Collection
from typing import Any

from pfcflow.config.study import Config
from pfcflow.settings import brief

# These never alter a computed value. The initial file is compared by its content, not by its path.
_HARMLESS = ("output.checkpoint_seconds", "output.snapshot_every", "initial.path", "initial.snapshot")


def changed_settings(stored: Config, given: Config, ignored: Collection[str]) -> list[str]:
    """One phrase for each key that alters results and differs, leaving out the `ignored` dotted keys."""
    before, after = _flatten(stored), _flatten(given)
    # Only an adaptive τ is shortened to land on snapshot times.
    harmless = _HARMLESS if given.time.adaptive else (*_HARMLESS, "output.snapshot_interval")
    return [
        f"{key} (stored {_show(before.get(key))}, now {_show(after.get(key))})"
        for key in before | after
        if before.get(key) != after.get(key) and key not in harmless and key not in ignored
    ]


def _flatten(config: Config) -> dict[str, Any]:
    return {
        f"{name}.{key}": value for name, table in config.to_dict().items() for key, value in table.items()
    }


def _show(value: object) -> str:
    return "unset" if value is None else brief(value)
