"""Checks of a study's own settings, made before any work is done."""

from collections.abc import Collection, Iterable

from squicx import InputError
from squicx.arguments import no_such


def check_known(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(no_such(kind, name, known))


def check_at_least(least: float, **settings: float) -> None:
    for name, value in settings.items():
        if not value >= least:
            raise InputError(f"{name} must be {least} or more, not {value}.")
