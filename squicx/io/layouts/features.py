"""Tables with a row for each gene, protein or taxon, as the programs that count them write them."""

import fnmatch
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions, as_words, spelled_out
from squicx.io.variables import matching
from squicx.problem.samples import counted

_CHROMOSOME = {"chr", "chrom", "chromosome", "seqnames"}
_COORDINATES = {*_CHROMOSOME, "start", "end", "length", "width"}
# The rows in which HTSeq and STAR count the reads that belong to no gene.
_OLD_TALLIES = {"no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique"}
_TALLIES = {f"__{name}" for name in _OLD_TALLIES}
_TALLIES |= {"N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"}
# In the order in which they are preferred.
_QUANTITIES = ("LFQ intensity ", "Reporter intensity corrected ", "Reporter intensity ")
_OTHER_QUANTITIES = ("Intensity ", "iBAQ ")
_FLAGS = ("Reverse", "Decoy", "Potential contaminant", "Contaminant", "Only identified by site")
_RANKS = {"k": "kingdom", "d": "domain", "p": "phylum", "c": "class", "o": "order"}
_RANKS |= {"f": "family", "g": "genus", "s": "species"}
_CLADE = re.compile(r"[kd]__")
_TAX_ID = re.compile(r"(ncbi|clade)_?tax_?id", re.IGNORECASE)
_TAXON_CORNER = re.compile(r"# ?(otu|asv|feature)[ _]?id|#?clade_name", re.IGNORECASE)
_GENE = re.compile(r"(gene|transcript)[ ._]?(id|name)?")
_LENGTH = re.compile(r"((gene|transcript|effective)[ ._]?)?length")
_LINEAGE = {"taxon", "taxonomy", "kingdom", "phylum", "genus"}
_LABEL_COLUMNS, _ROWS_LOOKED_AT = 3, 1000


def _turn(sheet: Sheet, options: ReadOptions, program: str) -> None:
    if sheet.has_variables_in_rows is not None or options.transpose is False:
        return
    if _keeps_rows(sheet, options):
        sheet.has_variables_in_rows = False
        sheet.warnings.append(
            f"This is {program}, whose rows are usually the variables. They were taken as samples, "
            "since dataset.columns names the file's columns. To choose samples, name them in "
            "dataset.samples instead."
        )
    else:
        sheet.has_variables_in_rows = True
        sheet.notes.append(f"This is {program}, whose rows are the variables.")


def _keeps_rows(sheet: Sheet, options: ReadOptions) -> bool:
    """Whether the options mean the rows as samples: outright, or by naming columns as variables."""
    if options.transpose is not None:
        return not options.transpose

    def fits(names: list[str]) -> bool:
        try:
            return bool(matching(options.columns, names, "columns"))
        except InputError:
            return False

    if not fits(sheet.header or []) or sp.issparse(sheet.values):
        return False
    return not any(map(fits, [sheet.text(0), *_labels(sheet)]))


def _doubt_fractions(sheet: Sheet, options: ReadOptions) -> None:
    """Some spreadsheets write 2775 as 2.775. Counts that are truly fractional go below 1."""
    if options.decimal or not sheet.lines:
        return
    values = sheet.values[:_ROWS_LOOKED_AT]
    odd = values[values % 1 > 0]
    is_grouped = len(odd) and odd.min() > 1 and np.allclose(odd, odd.round(3), rtol=0, atol=1e-9)
    if is_grouped and (odd.round(2) != odd).any():
        sheet.warnings.append(
            f"Counts are whole numbers, but this table has some such as {odd[0]:g}. If its points "
            "mark thousands, set dataset.decimal=comma."
        )


def _labels(sheet: Sheet) -> Iterator[list[str]]:
    """The columns that may name the rows."""
    if sheet.row_names:
        yield sheet.row_names
    for k in sorted(sheet.words)[:_LABEL_COLUMNS]:
        yield sheet.text(k)


def coordinates(sheet: Sheet, options: ReadOptions) -> None:
    """The columns in which featureCounts and the like place each gene. They are not samples."""
    names = [name.lower() for name in sheet.header or ()]
    found = {k: name for k, name in enumerate(names) if name in _COORDINATES}
    kinds = set(found.values())
    if not (kinds & _CHROMOSOME and kinds >= {"start", "end"}):
        return
    if {"geneid", "strand", "length"} <= set(names):
        _turn(sheet, options, "a table of featureCounts")
        _doubt_fractions(sheet, options)
        if sheet.is_turned(options):
            sheet.annotations[names.index("geneid")] = "row labels"
            found[names.index("strand")] = "strand"
    if sheet.is_turned(options):
        sheet.annotations |= dict.fromkeys(found, "genomic coordinates")


def about_features(sheet: Sheet, options: ReadOptions) -> None:
    """A gene's length and a classifier's confidence often stay beside the counts."""
    if not sheet.is_turned(options) or sheet.row_names:
        return
    names = [name.lower() for name in sheet.header or ()]
    has_genes, has_taxa = any(map(_GENE.fullmatch, names)), not _LINEAGE.isdisjoint(names)
    for k, name in enumerate(names):
        if (has_genes and _LENGTH.fullmatch(name)) or (has_taxa and name == "confidence"):
            sheet.annotations.setdefault(k, "descriptions")


def read_tallies(sheet: Sheet, options: ReadOptions) -> None:
    """HTSeq ends its counts with the reads that it gave to no gene, and STAR starts with them."""
    for labels in _labels(sheet):
        # Before version 0.5.4 HTSeq wrote plain words, of which one alone proves nothing.
        is_old = len(_OLD_TALLIES.intersection(labels[-10:])) >= 3
        tallies = _TALLIES | _OLD_TALLIES if is_old else _TALLIES
        if rows := [row for row, name in enumerate(labels) if name in tallies]:
            _turn(sheet, options, "a table of HTSeq's or STAR's counts")
            _doubt_fractions(sheet, options)
            sheet.row_annotations |= dict.fromkeys(rows, "unassigned reads")
            return
    if not sheet.is_turned(options):
        columns = (k for k, name in enumerate(sheet.header or ()) if name in _TALLIES)
        sheet.annotations |= dict.fromkeys(columns, "unassigned reads")


def maxquant(sheet: Sheet, options: ReadOptions) -> None:
    """proteinGroups.txt and peptides.txt: several quantities for each sample, and decoy rows."""
    header = sheet.header or []
    keys = ["Protein IDs", "Majority protein IDs", *(["Sequence"] if "Proteins" in header else [])]
    key = next((name for name in keys if name in header), None)
    if key is None or options.transpose is False or sp.issparse(sheet.values):
        return
    dropped = spelled_out(options.drop)
    for quantity in (*_QUANTITIES, *_OTHER_QUANTITIES):
        samples = [k for k, name in enumerate(header) if name.startswith(quantity)]
        if all(any(fnmatch.fnmatchcase(header[k], word) for word in dropped) for k in samples):
            continue
        if samples := [k for k in samples if header[k] != "iBAQ peptides"]:
            break
    else:
        return
    _turn(sheet, options, "a table of MaxQuant")
    if not sheet.is_turned(options):
        return
    if not as_words(options.samples):
        others = set(range(len(header))) - set(samples)
        sheet.annotations |= dict.fromkeys(others, "MaxQuant's other columns")
        sheet.notes.append(
            f"Took the {counted(len(samples), 'column')} of {quantity.strip()!r} as the samples. "
            "dataset.samples can name others."
        )
    sheet.annotations[header.index(key)] = "row labels"
    for k in (k for k, name in enumerate(header) if name in _FLAGS):
        flagged = (row for row, word in sheet.words.get(k, {}).items() if word == "+")
        sheet.row_annotations |= dict.fromkeys(flagged, "decoys and contaminants")
    ids = enumerate(sheet.text(header.index(key)))
    flagged = (row for row, name in ids if name.startswith(("REV__", "CON__")))
    sheet.row_annotations |= dict.fromkeys(flagged, "decoys and contaminants")
    if (sheet.values[:, samples] == 0).any() and not {"0", "0.0"} & set(options.missing_codes):
        sheet.warnings.append(
            "MaxQuant writes 0 for what it could not quantify, and those zeros are used as they "
            "are. To take them as missing, set dataset.missing_code=0."
        )


def all_ranks(sheet: Sheet, options: ReadOptions) -> None:
    """MetaPhlAn lists every clade, so each higher rank is a sum of the species under it."""
    if sp.issparse(sheet.values):
        return
    ids = [k for k, name in enumerate(sheet.header or ()) if _TAX_ID.fullmatch(name)]
    for labels in () if _keeps_rows(sheet, options) else _labels(sheet):
        if others := _other_ranks(sheet, labels, options, ids):
            _turn(sheet, options, "a MetaPhlAn table")
            sheet.row_annotations |= dict.fromkeys(others, "other ranks")
            sheet.annotations |= dict.fromkeys(ids, "descriptions")
            return
    if sheet.header and not sheet.is_turned(options):
        others = _other_ranks(sheet, sheet.header, options, None)
        sheet.annotations |= {k: "other ranks" for k in others if _CLADE.match(sheet.header[k])}


def _other_ranks(
    sheet: Sheet, names: list[str], options: ReadOptions, ids: list[int] | None
) -> list[int]:
    """`ids` are the columns that are not samples, or None if the clades are the columns."""
    if not any(map(_CLADE.match, names[:20])):
        return []
    values = sheet.values.T if ids is None else np.delete(sheet.values, ids, axis=1)
    places = {name: k for k, name in enumerate(names) if _CLADE.match(name)}
    parents = {k: places.get(re.sub(r"[|;][^|;]*$", "", name), k) for name, k in places.items()}
    nested = [(k, parent) for k, parent in parents.items() if parent != k]
    # A lineage that stops early may also stand for the reads that no lower rank took.
    if not nested or any((values[k] > 1.01 * values[up] + 0.01).any() for k, up in nested):
        return []
    dropped = spelled_out(options.drop)
    ranks = {
        k: re.split(r"[|;]\s*", name)[-1][:1]
        for name, k in places.items()
        if not any(fnmatch.fnmatchcase(name, pattern) for pattern in dropped)
    }
    lowest = next((rank for rank in reversed(_RANKS) if rank in ranks.values()), None)
    if lowest is None:
        return []
    sheet.notes.append(
        f"The table lists clades of every rank, each the sum of those under it. Kept the rank of "
        f"{_RANKS[lowest]} alone. For the rank above, name '*{lowest}__*' in dataset.drop."
    )
    return [k for k in range(len(names)) if ranks.get(k) != lowest]


def taxon_table(sheet: Sheet, options: ReadOptions) -> None:
    """What `biom convert` and QIIME write, and a MetaPhlAn table of one rank."""
    header = sheet.header or []
    corner = next((k for k, name in enumerate(header) if name), 0)
    if header and _TAXON_CORNER.fullmatch(header[corner]):
        _turn(sheet, options, "a taxon table")
        if sheet.is_turned(options):
            ids = (k for k, name in enumerate(header) if _TAX_ID.fullmatch(name))
            sheet.annotations |= {corner: "row labels"} | dict.fromkeys(ids, "descriptions")


def mothur(sheet: Sheet, options: ReadOptions) -> None:
    """A shared file starts each sample's row with a distance, its name and the number of OTUs."""
    if (sheet.header or [])[:3] == ["label", "Group", "numOtus"]:
        sheet.annotations |= {0: "descriptions", 1: "row labels", 2: "descriptions"}
        sheet.notes.append("This is a shared file of mothur, whose counts start in column 4.")
