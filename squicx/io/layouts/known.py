"""The layouts, in the order in which they are tried. To add one, write a function and list it.

A recogniser looks for its own signature, and changes nothing without it. With it, it puts the
table right and says so in the notes, or refuses the file and names the layout.
"""

from collections.abc import Callable

from squicx.io.layouts import answers, correlations, features, headers, long, published, stacked
from squicx.io.layouts.draft import Draft
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions

# These see the cells of text or of a workbook, before the general reader does.
OF_ROWS: tuple[Callable[[Draft], None], ...] = (
    published.correlation_table,
    published.staircase,
    headers.qualtrics,
    headers.annotated_corner,
    headers.under_prose,
    stacked.first_table,
    headers.two_rows,
    headers.row_of_codes,
    headers.numeric_ids,
)
# These see the table that any format's reader made.
OF_SHEETS: tuple[Callable[[Sheet, ReadOptions], None], ...] = (
    long.widen,
    correlations.pairs,
    correlations.bare_triangle,
    correlations.blank_diagonal,
    features.coordinates,
    features.read_tallies,
    features.maxquant,
    features.all_ranks,
    features.taxon_table,
    features.about_features,
    features.mothur,
    answers.in_words,
    long.refuse,
)
