"""Answers in words, such as "Agree" or TRUE, as numbers."""

import re
from collections import Counter
from contextlib import suppress
from itertools import islice

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.io.readers.cells import Notation, is_date, is_id_name, plain_word
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions, spelled_out
from squicx.io.variables import matching
from squicx.problem.samples import counted, listed, numbered

Codes = dict[str, int]

_TWO_WORDS = (
    "false true, f t, no yes, n y, absent present, negative positive, unchecked checked, "
    "incorrect correct, falsch wahr, nein ja, faux vrai, non oui"
)
_MIDDLES = ("neutral", "neither agree nor disagree", "neither disagree nor agree", "undecided")
_AGREEMENT = [
    ("strongly disagree", *lower, *middle, *upper, "strongly agree")
    for degrees in (("",), ("somewhat ",), ("", "somewhat "), ("", "slightly "))
    for lower, upper in [
        ([f"{d}disagree" for d in degrees], [f"{d}agree" for d in reversed(degrees)])
    ]
    for middle in ((), *zip(_MIDDLES))
]
_SCALES = [
    *_AGREEMENT,
    ("never", "rarely", "sometimes", "often", "always"),
    ("never", "rarely", "sometimes", "often", "very often"),
    ("never", "almost never", "sometimes", "fairly often", "very often"),
    ("not at all", "several days", "more than half the days", "nearly every day"),
    ("not at all", "a little bit", "moderately", "quite a bit", "extremely"),
    ("very dissatisfied", "dissatisfied", "neutral", "satisfied", "very satisfied"),
]
_NUMBERED = re.compile(r"(\d\d?) ?[-=:\u2013] ?[^\W\d].*|[^\W\d].* \((\d\d?)\)")
_MOST_ANSWERS, _ROWS_LOOKED_AT = 12, 500


def in_words(sheet: Sheet, options: ReadOptions) -> None:
    """Code the columns that `levels` describes, or else those on a well-known scale.

    The second happens only if they are most of the table, or are asked for: a column of yes and no
    beside measurements is more likely to describe the samples.
    """
    if sp.issparse(sheet.values) or not (sheet.words or options.level_words):
        return
    names = sheet.header or numbered(sheet.values.shape[1])
    wanted = _wanted(sheet, names, options)
    answers = {
        k: Counter(map(plain_word, sheet.words[k].values()))
        for k in sorted(wanted & sheet.words.keys())
        if options.level_words or _are_few(sheet.words[k])
    }
    if options.level_words:
        _by_levels(sheet, names, answers, options.level_words)
        return
    if not answers:
        return
    has_numbers = (~np.isnan(sheet.values)).sum(axis=0)
    measured = [
        k
        for k in wanted - sheet.annotations.keys()
        if has_numbers[k] and k not in sheet.words and not is_id_name(names[k])
    ]
    scales = _known_scales(answers)
    named = spelled_out(options.columns)
    # Two or more columns of fractions are a data set in their own right, and count double.
    fractional = sum(bool((sheet.values[:_ROWS_LOOKED_AT, k] % 1 > 0).any()) for k in measured)
    others = len(measured) + fractional * (fractional > 1)
    is_most = len({k for _, columns in scales for k in columns}) > max(others, 1)
    if sheet.is_turned(options) and measured:
        return
    for codes, columns in scales:
        if unasked := [names[k] for k in columns if not (is_most or names[k] in named)]:
            sheet.notes.append(
                f"To use the answers in {listed(unasked)} as variables, name them in "
                "dataset.columns, or their words in dataset.levels."
            )
        if columns := [k for k in columns if is_most or names[k] in named]:
            _code(sheet, names, codes, columns)
            measured += columns
    _doubt(sheet, names, {k: each for k, each in answers.items() if k not in measured}, measured)


def ordered_categories(sheet: Sheet, options: ReadOptions, are_wanted: bool) -> None:
    """They are variables if wanted, named or all there is. Else they may be a dose or a stage."""
    names = sheet.header or []
    aside = {k for k, why in sheet.annotations.items() if why == "categories"}
    if not any(names[k] in sheet.ordered for k in aside) or sheet.is_turned(options):
        return
    wanted = _wanted(sheet, names, options)
    ordered = [k for k in sorted(wanted & aside) if names[k] in sheet.ordered]
    is_all = all(is_id_name(names[k]) or np.isnan(sheet.values[:, k]).all() for k in wanted - aside)
    named = {*spelled_out(options.columns), *options.long_columns}
    if taken := [k for k in ordered if are_wanted or is_all or names[k] in named]:
        sheet.notes.append(
            f"Took ordered categories as numbers: {listed(names[k] for k in taken)}."
        )
    for k in taken:
        del sheet.annotations[k]
        if not np.isnan(sheet.values[:, k]).all():
            sheet.words.pop(k, None)


def _wanted(sheet: Sheet, names: list[str], options: ReadOptions) -> set[int]:
    """The columns that could become variables."""
    wanted = {k for k in range(len(names)) if sheet.annotations.get(k) in (None, "categories")}
    if sheet.labels is not None and sheet.annotations.get(len(names) - 1):
        wanted.discard(len(names) - 1)
    if sheet.is_turned(options):
        return wanted
    # A wrong name is reported later, when it is known what the names are.
    with suppress(InputError):
        wanted &= matching(options.columns, names, "columns") or wanted
        wanted -= matching(options.drop, names, "drop")
    others = spelled_out(options.covariates) | {options.labels}
    return {k for k in wanted if names[k] not in others}


def _are_few(words: dict[int, str]) -> bool:
    first = [*islice(words.values(), _ROWS_LOOKED_AT)]
    return len(set(map(plain_word, first))) <= _MOST_ANSWERS and not any(map(is_date, first[:1]))


def _fitting(answers: dict[int, Counter[str]], codes: Codes) -> list[int]:
    """The columns whose words are mostly on the scale. The reader refuses the rest of them."""
    return [k for k, seen in answers.items() if 2 * sum(seen[w] for w in codes) > seen.total()]


def _by_levels(
    sheet: Sheet, names: list[str], answers: dict[int, Counter[str]], levels: list[str]
) -> None:
    codes = {plain_word(level): code for code, level in enumerate(levels, 1)}
    if not (columns := _fitting(answers, codes)):
        seen = [word for word, _ in sum(answers.values(), Counter()).most_common(8)]
        found = f"The commonest words are {listed(map(repr, seen), 8)}" if seen else "It has none"
        raise InputError(f"No column of the table holds the words in dataset.levels. {found}.")
    # A level such as "None" is still a missing value among numbers.
    for k in sheet.words.keys() - set(columns):
        sheet.words[k] = {r: w for r, w in sheet.words[k].items() if not Notation().is_missing(w)}
    for k in [k for k in columns if _are_measured(sheet, k, len(levels), answers[k])]:
        sheet.words[k] = {r: w for r, w in sheet.words[k].items() if not Notation().is_missing(w)}
        columns.remove(k)
    _code(sheet, names, codes, columns)
    if partly := [k for k in answers if k not in columns and len(answers[k].keys() & codes) > 1]:
        sheet.warnings.append(
            f"Most words in {listed(names[k] for k in partly)} are not in dataset.levels, though "
            "some are. If they mean a missing value, name them in dataset.missing_code."
        )


def _are_measured(sheet: Sheet, k: int, count: int, seen: Counter[str]) -> bool:
    numbers = sheet.values[~np.isnan(sheet.values[:, k]), k]
    is_gap = all(map(Notation().is_missing, seen))
    return (is_gap and len(numbers) > 0) or not np.isin(numbers, range(1, count + 1)).all()


def _known_scales(answers: dict[int, Counter[str]]) -> list[tuple[Codes, list[int]]]:
    """A scale counts only if all its words occur, since a missing one would shift the codes."""
    scales = [
        {word: code for code, word in enumerate(scale, 1)}
        for scale in sorted(_SCALES, key=len, reverse=True)
    ]
    scales += [{no: 0, yes: 1} for no, yes in map(str.split, _TWO_WORDS.split(", "))]
    matches = (_NUMBERED.fullmatch(word) for seen in answers.values() for word in seen)
    scales.append({match[0]: int(match[1] or match[2]) for match in matches if match})
    found, left = [], dict(answers)
    for codes in scales:
        columns = _fitting(left, codes)
        if len(codes) == 2:  # Letters such as T and F may be bases or sexes among others.
            columns = [k for k in columns if all(len(w) > 1 or w in codes for w in left[k])]
        seen = {word for k in columns for word in left[k]}
        is_longer = any(seen & set(other) - set(codes) for other in _SCALES if len(codes) > 2)
        if columns and seen >= set(codes) and not is_longer:
            found.append((codes, columns))
            left = {k: words for k, words in left.items() if k not in columns}
    return found


def _code(sheet: Sheet, names: list[str], codes: Codes, columns: list[int]) -> None:
    for k in columns:
        words = sheet.words[k]
        known = {word: codes.get(plain_word(word)) for word in set(words.values())}
        rows = [row for row, word in words.items() if known[word] is not None]
        sheet.values[rows, k] = [known[words.pop(row)] for row in rows]
        sheet.annotations.pop(k, None)
        sheet.ordered.add(names[k])
        if k == 0:
            sheet.first_cells = None
    sheet.words = {k: words for k, words in sheet.words.items() if words}
    scale = listed((f"{word} = {code}" for word, code in codes.items()), _MOST_ANSWERS)
    sheet.notes.append(
        f"Coded the answers in {counted(len(columns), 'column')} "
        f"({listed((names[k] for k in columns), 3)}): {scale}."
    )


def _doubt(
    sheet: Sheet, names: list[str], answers: dict[int, Counter[str]], measured: list[int]
) -> None:
    """Several columns that share a few words are answers on a scale that we cannot order."""
    spread = Counter(word for seen in answers.values() for word in seen)
    shared = {word: 0 for word, count in spread.items() if count > 1}
    columns = [k for k in _fitting(answers, shared) if answers[k].total() > len(answers[k])]
    if len(shared) < 2 or len(columns) < (3 if measured else 2):
        return
    said = (
        f"{counted(len(columns), 'column')} ({listed((names[k] for k in columns), 3)}) hold "
        f"answers in words: {listed(map(repr, shared), _MOST_ANSWERS)}. To use them, list the "
        "words in dataset.levels from lowest to highest, and any that mean no answer in "
        "dataset.missing_code."
    )
    if not measured:
        raise InputError(said)
    sheet.warnings.append(said)
