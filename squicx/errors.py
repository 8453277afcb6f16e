"""What squicx raises and warns."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """The input has no answer. The message names the cause, the place and what to do."""


class ConvergenceWarning(UserWarning):
    """A run ended before it reached its tolerance."""


class DataWarning(UserWarning):
    """The data were accepted, but something about them may not be what the user meant."""


def import_optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a package of an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module.split('.')[0]}. "
            f'In the squicx folder, run: pip install ".[{extra}]"'
        ) from error
