"""The page's names, numbers, tables and size."""

import json
import re
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from squicx.io.results import write_results
from squicx.methods.glasso.method import Glasso
from squicx.plugins import FitTable
from squicx.report.colours import NEGATIVE, POSITIVE, category
from squicx.report.columns import MINUS, written
from squicx.report.names import shortened
from squicx.report.render import Link


def page(folder):
    return (folder / "report.html").read_text(encoding="utf-8")


@given(st.sets(st.lists(st.sampled_from(["a", "b ", "word " * 9]), max_size=7).map("".join)))
def test_shortened_names_stay_apart(names):
    short = shortened([*names], 28)
    assert len({*short}) == len(names)
    for name, text in zip(names, short, strict=True):
        assert text == name if len(name) <= 28 else len(text) <= 28 + len(" [99]")


def test_a_shortened_name_keeps_the_part_that_tells_it_apart():
    opening, closing = "How often, in the last two weeks: ", " - please tick one box on every line"
    names = [f"{opening}{topic}{closing}" for topic in ("sleep", "appetite")] + ["x" * 40]
    assert shortened(names, 24) == [
        "…sleep - please tick on…",
        "…appetite - please tick…",
        "x" * 23 + "…",
    ]
    waves = [f"{when} {name}" for when in ("Before", "After") for name in names[:2]]
    assert shortened(waves, 24)[1:3] == ["Before H…appetite - ple…", "After Ho…sleep - please…"]


@pytest.mark.parametrize(
    ("value", "form", "text"),
    [
        (-0.00042, "signed", f"{MINUS}0.00042"),
        (3e-9, "signed", "+3.0e-9"),
        (-0.0, "signed", "0"),
        (0.899, "share", "89%"),
        (0.58, "share", "58%"),
        (0.002, "share", "<1%"),
        (np.nan, "share", ""),
    ],
)
def test_numbers_do_not_mislead(value, form, text):
    assert written(value, form) == text


def test_a_picture_has_no_colour_twice():
    assert len({category(k) for k in range(600)}) == 600


def test_a_methods_tables_and_a_parents_link(fit_of, tmp_path):
    @dataclass(frozen=True)
    class WithLoadings(Glasso):
        def tables(self, fit):
            columns = {"name": ["<a>", "b"], "first": [0.8, -0.2], "share": [50.0, np.nan]}
            long = FitTable("Long", "", {"k": range(1000)})
            return [FitTable("Loadings", "Read <me>.", columns, ("share",)), long]

    fit = fit_of(np.eye(2), method_object=WithLoadings())
    write_results(fit, tmp_path, parent=Link("All groups"))
    assert re.findall(r'<td[^>]*background:(#\w+)">(.*?)<', page(tmp_path)) == [
        (f"{POSITIVE}8c", "0.800"),
        (f"{NEGATIVE}23", f"{MINUS}0.200"),
    ]
    for text in ("Read &lt;me&gt;.", "&lt;a&gt;", ">50<", "first 200 of 1,000 rows"):
        assert text in page(tmp_path)
    assert '<a href="../report.html">All groups</a>' in page(tmp_path)


def test_the_page_stays_under_5_mb_with_all_that_it_can_show(fit_of, banded, tmp_path):
    size, random = 650, np.random.default_rng(0)
    precision, wide = banded(size, 2).tocsr(), "<&" * 300
    columns = {name: precision.copy() for name in ("frequency", "lower", "upper", *"abcdefghijkl")}
    for matrix in columns.values():
        matrix.data = random.random(matrix.nnz)
    names, texts = [f"{k} {wide}" for k in range(size)], [f"{k} {wide * 2}" for k in range(60)]
    fit = fit_of(precision, names=names, edge_columns=columns, notes=texts, warnings=texts)
    classes = np.array([f"{k % 70}{wide[:120]}" for k in range(size)], object)
    write_results(fit, tmp_path, annotations=dict.fromkeys("ABC", classes))
    assert (tmp_path / "report.html").stat().st_size < 5e6
    data = json.loads(re.search('id="data".*?>(.*?)</script>', page(tmp_path))[1])
    assert len(data["drawn"]) == len(data["widths"]) > 600
    assert max(map(int, re.findall(r'data-id="(\d+)', page(tmp_path)))) < len(data["names"])
