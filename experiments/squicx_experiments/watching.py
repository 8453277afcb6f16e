"""A study's view of the common settings, which records the ones that it reads."""

from collections.abc import Iterator, Mapping
from typing import Any


class WatchedConfig:
    def __init__(self, config: Any, used: set[str]) -> None:
        self._config, self._used = config, used

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Unpickling looks for methods before there is a `_config`.
            raise AttributeError(name)
        self._used.add(name)
        return getattr(self._config, name)


class WatchedOptions(Mapping[str, Any]):
    """In `options | {"tol": 1e-6}` every option counts as read but `tol`."""

    def __init__(self, options: dict[str, Any], used: set[str]) -> None:
        self._options, self._used = options, used

    def __getitem__(self, name: str) -> Any:
        self._used.add(name)
        return self._options[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._options)

    def __len__(self) -> int:
        return len(self._options)

    def __or__(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self[name] for name in self if name not in changes} | dict(changes)

    def __ror__(self, defaults: Mapping[str, Any]) -> dict[str, Any]:
        return {**defaults, **self}

    def __reduce__(self) -> tuple[Any, ...]:
        # What another process reads cannot be seen, so all of it counts.
        return dict, (dict(self),)
