"""Old module paths, which saved configs hold under `study:` and users' own studies import."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# Folder: the modules that moved into it from the top.
_MOVED = {
    "benchmarks": "backends file_speed judge limits peer_programs peers ranks selection timing "
    "tolerance_cost calibration calibration.graphs calibration.nulls calibration.study",
    "papers": "concord concord_crossover concord_replication gconcord_peer newton "
    "ddsg ddsg.evaluation ddsg.study irbc irbc.additive irbc.model irbc.study",
}


class _Alias(ModuleType):
    """Stands for a whole module, and imports it at the first use of a public name."""

    def __init__(self, old: str, new: str) -> None:
        super().__init__(old)
        self._new = new

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools ask every module for `__file__` and the like.
            raise AttributeError(name)
        return getattr(import_module(self._new), name)

    @property
    def __doc__(self) -> str | None:  # type: ignore[override]
        """A study's docstring opens its report."""
        return import_module(self._new).__doc__


def keep_old_paths() -> None:
    for folder, names in _MOVED.items():
        for name in names.split():
            old = f"{__package__}.{name}"
            sys.modules[old] = _Alias(old, f"{__package__}.{folder}.{name}")
            parent, _, last = old.rpartition(".")
            setattr(sys.modules[parent], last, sys.modules[old])
