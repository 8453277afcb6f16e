"""The templates, which escape all text that they are given."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from squicx import __version__
from squicx.report import colours
from squicx.report.words import clipped, counted

_is_in_sweep = ContextVar("is_in_sweep", default=False)


class Link(NamedTuple):
    """The way back to the page that another is a part of. `address` is relative."""

    text: str
    address: str = "../report.html"


def render(template: str, parent: Link | None = None, **context: Any) -> str:
    if parent is None and _is_in_sweep.get():
        parent = Link("Back to the sweep")
    return _environment().get_template(template).render(context, parent=parent)


@contextmanager
def within_sweep() -> Iterator[None]:
    """Pages that are made inside link back to the sweep's, one folder up."""
    token = _is_in_sweep.set(True)
    try:
        yield
    finally:
        _is_in_sweep.reset(token)


def shown(value: Any) -> str:
    """A table cell's text."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        number = float(value)
        if math.isnan(number):
            return ""
        return f"{number:,.0f}" if 1e4 <= abs(number) < 1e12 else f"{number:.4g}"
    if isinstance(value, dict):
        return ", ".join(f"{key}: {shown(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(shown, value))
    return "" if value is None else str(value)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters.update(shown=shown, clipped=clipped, counted=counted)
    environment.globals.update(version=__version__, colours=colours)
    return environment
