"""The colours that the page and the matplotlib figures share."""

INK = "#1c2430"
MUTED = "#5f6b7a"
# Blue and vermilion stay apart under the common kinds of colour blindness.
POSITIVE = "#2f6db5"
NEGATIVE = "#d9532c"
UNGROUPED = "#b9c0c9"
CATEGORIES = (
    *("#e9a820", "#2a9d8f", "#8e63b5", "#d9598c", "#5cb3e4", "#76b041", "#9c6644", "#34495e"),
    *("#f28f6b", "#b5b335", "#a3324a", "#5468d4", "#86d6bd", "#cfa6e0", "#24693d", "#dcc48e"),
)
