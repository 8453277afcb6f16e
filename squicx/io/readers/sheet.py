"""A file's table as it lies there, before anything is chosen or turned."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import scipy.sparse as sp

from squicx.io.table import ReadOptions
from squicx.protocol.types import Array


@dataclass(eq=False)
class Sheet:
    """`values` is an array or a sparse matrix, with NaN for each cell that is not a number.

    `words[column][row]` is the text of such a cell, unless it means "missing".
    """

    values: Any
    header: list[str] | None = None
    words: dict[int, dict[int, str]] = field(default_factory=dict)
    # The first column as it was written, in case it turns out to hold names.
    first_cells: list[str] | None = None
    row_names: list[str] | None = None
    # The file's own row numbers, where they do not simply count from 1.
    lines: Sequence[int] | None = None
    # None if the format does not say.
    has_variables_in_rows: bool | None = None
    # Columns that the format says are not measurements, each with the reason.
    annotations: dict[int, str] = field(default_factory=dict)
    # Further columns about the samples, by name. `labels` is the one that gives their class.
    about_samples: dict[str, Array] = field(default_factory=dict)
    labels: Array | None = None
    groups: Array | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Those of `about_samples` that the format says are categories, even if they look like numbers.
    categories: set[str] = field(default_factory=set)
    # The columns that the file, or the words of their answers, show to be ordered levels.
    ordered: set[str] = field(default_factory=set)
    # The cells of covariates and keys as they were written, by the file's row number and by column.
    written: dict[tuple[int, int], str] = field(default_factory=dict)
    # Rows that the layout says are not variables, each with the reason.
    row_annotations: dict[int, str] = field(default_factory=dict)
    # Text that the format keeps about the variables, with a cell for each row.
    about_variables: dict[str, list[str]] = field(default_factory=dict)
    # Whether the layout shows it to be a matrix of correlations.
    is_matrix: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether it is a dense table whose rows may be anything."""
        return not (sp.issparse(self.values) or self.has_variables_in_rows or self.is_matrix)

    def is_turned(self, options: ReadOptions) -> bool:
        return bool(self.has_variables_in_rows if options.transpose is None else options.transpose)

    def become(self, values: Any, header: list[str] | None, row_names: list[str] | None) -> None:
        """Take on another shape, and forget all that belonged to the old rows and columns."""
        new = Sheet(values, header, row_names=row_names, notes=self.notes, warnings=self.warnings)
        vars(self).update(vars(new))

    def written_text(self, column: int) -> list[str]:
        """As `text`, but a key such as NA or 007 stays as it was written."""
        cells = enumerate(self.text(column))
        return [self.written.get((self.line(row), column), cell).strip() for row, cell in cells]

    def line(self, row: int) -> int:
        return row + 1 if self.lines is None else self.lines[row]

    def text(self, column: int) -> list[str]:
        """A column's cells as text."""
        if column == 0 and self.first_cells is not None:
            return self.first_cells
        words = self.words.get(column, {})
        return [
            words.get(row) or ("" if value != value else f"{value:.15g}")
            for row, value in enumerate(self.values[:, column].tolist())
        ]
