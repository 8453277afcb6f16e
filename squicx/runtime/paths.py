"""Paths as users type them."""

import os
from pathlib import Path


def user_path(path: str | os.PathLike[str]) -> Path:
    """Expand ~ as a shell does. `Path.expanduser` fails on a name such as ~genes.csv."""
    return Path(os.path.expanduser(path))  # noqa: PTH111
