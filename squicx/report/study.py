"""A study's report.html: what it found, its figures, its rows and the command to repeat it."""

from collections.abc import Mapping, Sequence
from io import BytesIO
from typing import TYPE_CHECKING, Any, NamedTuple

from squicx.report.render import render
from squicx.report.svg import png_address

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FIGURE_FORMATS = ("png", "svg", "pdf")

_MAX_ROWS = 500
# Journals refuse the Type 3 fonts that matplotlib embeds by default.
_SAVING: dict[Any, Any] = {"pdf.fonttype": 42, "svg.hashsalt": "squicx"}
# Without a date, the same figure is the same file.
_METADATA = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


class Lead(NamedTuple):
    """What the page opens with. Without a `headline` table, the rows take its place."""

    finding: str | None = None
    headline: "pd.DataFrame | None" = None
    caveats: Sequence[str] = ()


def study_files(
    title: str,
    description: str,
    table: "pd.DataFrame | None",
    figures: "Mapping[str, Figure]",
    command: str | None,
    facts: Mapping[str, Any] | None = None,
    lead: Lead | None = None,
) -> dict[str, str | bytes]:
    """report.html, and each figure as NAME.png, NAME.svg and NAME.pdf.

    Blank lines part the paragraphs of `description`, and backticks mark code. `facts` are
    folded away at the end.
    """
    finding, headline, caveats = lead or Lead()
    images = {
        f"{name}.{kind}": saved_figure(figure, kind)
        for name, figure in figures.items()
        for kind in FIGURE_FORMATS
    }
    page = render(
        "study.html",
        title=title,
        paragraphs=[text for text in description.split("\n\n") if text.strip()],
        facts=facts or {},
        finding=finding,
        headline=_table(headline),
        caveats=caveats,
        table=_table(table),
        images={name: png_address(images[f"{name}.png"]) for name in figures},
        command=command,
    )
    return {**images, "report.html": page}


def saved_figure(figure: "Figure", kind: str) -> bytes:
    from matplotlib import rc_context

    buffer = BytesIO()
    look: dict[str, Any] = {"dpi": 150, "bbox_inches": "tight", "facecolor": "white"}
    with rc_context(_SAVING):
        figure.savefig(buffer, format=kind, metadata=_METADATA.get(kind), **look)
    return buffer.getvalue()


def _table(table: "pd.DataFrame | None") -> dict[str, Any] | None:
    if table is None or table.empty:
        return None
    return {
        "columns": [(str(name), dtype.kind in "iuf") for name, dtype in table.dtypes.items()],
        "rows": list(table.head(_MAX_ROWS).itertuples(index=False, name=None)),
        "length": len(table),
    }
