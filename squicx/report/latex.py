"""A sweep's means and standard errors as LaTeX tables."""

import re
import unicodedata

from squicx.report.aggregate import Aggregate, Group, title_of

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_LAST_LATIN = "\u017f"


def _letter(name: str) -> str:
    case = "CAPITAL" if name.istitle() else "SMALL"
    return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")


_SPECIAL = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a row's end or a rule, LaTeX would read these as part of that command.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    # pdfLaTeX stops at a Greek letter in text.
    **{_letter(name): f"$\\{name}$" for name in _GREEK.split()},
}
# More measures side by side would not fit a page.
_MEASURES_IN_A_TABLE = 3


def latex_tables(aggregate: Aggregate) -> str:
    """The leading measures' table, and then the others'."""
    leading, rest = aggregate.leading, aggregate.others
    parts = [rest[k : k + _MEASURES_IN_A_TABLE] for k in range(0, len(rest), _MEASURES_IN_A_TABLE)]
    head = "% Means and standard errors over seeds. It needs \\usepackage{booktabs}.\n"
    if any(group.fell_short for group in aggregate.groups):
        head += "% A dagger marks a row in which some runs fell short.\n"
    tables = "\n\\medskip\n".join(_table(aggregate, names) for names in [leading, *parts])
    if max(tables) > _LAST_LATIN:
        head += "% Some names need XeLaTeX or LuaLaTeX, and a font that has their letters.\n"
    return head + tables


def _table(aggregate: Aggregate, measures: list[str]) -> str:
    headings = [_text(title_of(name)) for name in (*aggregate.keys, "runs", *measures)]
    lines = [
        f"\\begin{{tabular}}{{{'l' * len(aggregate.keys)}{'r' * (1 + len(measures))}}}",
        r"\toprule",
        " & ".join(headings) + r" \\",
        r"\midrule",
        *(_row(aggregate, group, measures) for group in aggregate.groups),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _row(aggregate: Aggregate, group: Group, measures: list[str]) -> str:
    cells = [_text(label) for label in group.labels.values()]
    cells.append(f"{group.runs}$^\\dagger$" if group.fell_short else str(group.runs))
    for name in measures:
        numbers = " \\pm ".join(map(_number, aggregate.rounded(name, group)))
        cells.append(f"${numbers}$" if numbers else "--")
    return " & ".join(cells) + r" \\"


def _number(text: str) -> str:
    if found := re.fullmatch(r"(.+)e([+-]\d+)", text):
        return f"{found[1]} \\cdot 10^{{{int(found[2])}}}"
    return text.replace("inf", r"\infty")


def _text(text: str) -> str:
    # macOS writes an accent in a file's name as a sign of its own, which pdfLaTeX does not know.
    signs = unicodedata.normalize("NFC", " ".join(text.split()))
    return "".join(_SPECIAL.get(sign, sign) for sign in signs if sign.isprintable())
