"""The colours that the page and the matplotlib figures share."""

from colorsys import hls_to_rgb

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
_GOLDEN = (5**0.5 - 1) / 2


def category(number: int) -> str:
    """Past `CATEGORIES`, colours go round the hues by the golden angle, and so do not repeat."""
    if number < len(CATEGORIES):
        return CATEGORIES[number]
    lightness, saturation = (0.68, 0.4, 0.55)[number % 3], 0.3 + 0.4 * (number * 2**0.5 % 1)
    parts = hls_to_rgb(number * _GOLDEN % 1, lightness, saturation)
    return "#" + bytes(round(255 * part) for part in parts).hex()
