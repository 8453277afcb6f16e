"""SPSS and Stata files, with their value labels and declared missing values."""

import re
from collections.abc import Mapping
from typing import Any

from squicx.errors import InputError, import_optional
from squicx.io.readers.cells import plain_word
from squicx.io.readers.columns import column_sheet
from squicx.io.readers.opening import BYTES_A_NAME, Opened
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions, spelled_out
from squicx.problem.samples import counted, listed

_NO_ANSWER = re.compile(
    r"(do ?n.?t|do not) know.*|refus\w+|no (answer|response)|not (applicable|asked|answered)"
    r"|missing|inapplicable|prefer not to.*|dk|n/a|wei(ß|ss) nicht|keine angabe",
    re.IGNORECASE,
)


def read_spss(opened: Opened, options: ReadOptions) -> Sheet:
    return _read(opened, options, "an SPSS", "read_sav")


def read_portable(opened: Opened, options: ReadOptions) -> Sheet:
    return _read(opened, options, "an SPSS", "read_por")


def read_stata(opened: Opened, options: ReadOptions) -> Sheet:
    return _read(opened, options, "a Stata", "read_dta")


def _read(opened: Opened, options: ReadOptions, program: str, function: str) -> Sheet:
    readstat = import_optional("pyreadstat", "formats", f"Reading {program} file")
    is_portable = function == "read_por"

    def read(**settings: Any) -> tuple[dict[str, Any], Any]:
        if options.encoding and not is_portable:
            settings["encoding"] = options.encoding
        with opened.stream() as stream:
            try:
                return getattr(readstat, function)(stream, output_format="dict", **settings)
            except (readstat.ReadstatError, readstat.PyreadstatError, UnicodeError) as error:
                raise InputError(
                    f"This could not be read as {program} file ({error}). It may be damaged or cut "
                    "short. If its text is at fault, set dataset.encoding."
                ) from None

    _, about = read(metadataonly=True, **({} if is_portable else {"user_missing": True}))
    kinds = about.readstat_variable_types.values()
    text_bytes = BYTES_A_NAME * sum(kind == "string" for kind in kinds)
    height, width = max(about.number_rows or 0, 0), len(about.column_names)
    opened.check_table((height, width), more=text_bytes * height)
    # Some writers do not state the number of rows.
    most = min(int(opened.limit // (8 * width + text_bytes + 1)) + 1, 2**31 - 1)
    data, _ = read(row_limit=0 if height else most)
    labels = {name: each for name, each in about.variable_value_labels.items() if name in data}
    sheet = labelled_sheet(data, labels, options)
    for k, name in enumerate(data):
        # pyreadstat makes dates of days and times, but leaves Stata's longer periods as numbers.
        is_period = re.match(r"%-?t[wmqhy]", about.original_variable_types.get(name) or "")
        if is_period and name not in {*spelled_out(options.covariates), options.labels}:
            sheet.annotations[k] = "dates"
    sheet.ordered = {name for name, kind in about.variable_measure.items() if kind == "ordinal"}
    if declared := [*about.missing_ranges]:
        sheet.notes.append(f"Took the declared missing values of {listed(declared)} as missing.")
    nominal = [
        name
        for name, each in labels.items()
        if about.variable_measure.get(name) == "nominal" and len(each) > 2
        if sum(other == each for other in labels.values()) == 1
    ]
    if nominal := [name for name in nominal if _is_variable(name, options)]:
        sheet.warnings.append(
            f"The file calls {listed(nominal)} nominal, but the codes are used as numbers. If they "
            "have no order, name them in dataset.drop or dataset.covariates."
        )
    return sheet


def _is_variable(name: str, options: ReadOptions) -> bool:
    others = spelled_out(options.drop) | spelled_out(options.covariates) | {options.labels}
    return name not in others and options.columns is None


def labelled_sheet(
    data: Mapping[str, Any], labels: Mapping[str, Mapping[Any, str]], options: ReadOptions
) -> Sheet:
    """Variables keep their codes. Labels stand in for them where words are what is wanted."""
    as_text = {*spelled_out(options.covariates), options.labels, *options.long_columns[:2]}
    levels = set(map(plain_word, options.level_words))
    gaps = set(map(plain_word, options.missing_codes))
    columns, categories, coded = dict(data), [], []
    unanswered: dict[Any, tuple[str, str]] = {}
    for name, known in labels.items():
        blanked = {code for code, label in known.items() if plain_word(label) in gaps}
        cells = [None if cell != cell or cell in blanked else cell for cell in data[name]]
        used = set(cells) - {None, ""}
        words = {plain_word(known[code]) for code in used & known.keys()}
        is_whole = used <= known.keys()
        if is_whole and (name in as_text or 2 * len(words & levels) > len(words)):
            cells = [known.get(cell) for cell in cells]
            categories += [name] if name in as_text else []
        else:
            coded.append(name)
            unanswered |= {
                code: (name, known[code])
                for code in used & known.keys()
                if _NO_ANSWER.fullmatch(known[code].strip()) and not isinstance(code, str)
                if f"{code:g}" not in gaps
            }
        columns[name] = cells
    sheet = column_sheet([*columns], [*columns.values()], options)
    sheet.annotations = {k: "categories" for k, name in enumerate(columns) if name in categories}
    if coded:
        sheet.notes.append(
            f"Used the codes, and not the value labels, of {counted(len(coded), 'column')}: "
            f"{listed(coded)}."
        )
    if unanswered:
        said = listed(
            f"{code:g} is {label!r} in {name!r}" for code, (name, label) in unanswered.items()
        )
        sheet.warnings.append(
            f"Some codes mean no answer, but are not declared missing and are used as numbers: "
            f"{said}. Name the labels or the codes in dataset.missing_code."
        )
    return sheet
