"""Tables as the page shows them."""

from typing import Any

import numpy as np

from squicx.methods.base import FitTable
from squicx.report.render import shown
from squicx.report.words import clipped

_MOST_ROWS, _MOST_COLUMNS, _MOST_CELLS, _TEXT_WIDTH = 200, 25, 2000, 100


def shaded_table(table: FitTable) -> dict[str, Any]:
    """For the `shaded_section` macro. A cell is its text and its shade, from -1 to 1."""
    columns = {name: np.asarray(values) for name, values in table.columns.items()}
    length, names = max(map(len, columns.values()), default=0), [*columns][:_MOST_COLUMNS]
    count = min(length, _MOST_ROWS, _MOST_CELLS // max(len(names), 1))
    shaded = [k for k in names if columns[k].dtype.kind == "f" and k not in table.unshaded]
    largest = max(
        (np.abs(columns[k]).max(initial=0, where=np.isfinite(columns[k])) for k in shaded),
        default=0,
    )
    decimals = int(np.clip(2 - np.floor(np.log10(largest or 1)), 0, 8))

    def cell(name: str, value: Any) -> tuple[str, float]:
        if name in shaded and np.isfinite(value):
            text = f"{value:z,.{decimals}f}".replace("-", "\N{MINUS SIGN}")
            return text, value / (largest or 1)
        return clipped(shown(value), _TEXT_WIDTH), 0.0

    return {
        "title": table.title,
        "sentence": table.sentence,
        "headings": [(name, columns[name].dtype.kind in "iuf") for name in names],
        "rows": [[cell(name, columns[name][k]) for name in names] for k in range(count)],
        "length": length,
        "width": len(columns),
    }
