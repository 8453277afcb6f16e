"""Other files of each layout, and ordinary tables that only resemble one."""

import numpy as np
import pandas as pd
import pytest

from squicx import InputError
from squicx.io.reading import ReadOptions, read_table

RNG = np.random.default_rng(0)
X = RNG.normal(size=(12, 4)).round(2)
NAMES = ["worry", "sleep", "mood", "hope"]
DAYS = [f"2024-01-{day:02}" for day in range(1, 13)]
FRAME = pd.DataFrame(X, pd.Index(DAYS, name="date"), NAMES)
R = np.array([[1, 0.5, -0.25, 0.1], [0.5, 1, 0.3, 0], [-0.25, 0.3, 1, 0.4], [0.1, 0, 0.4, 1]])
SQUARE = pd.DataFrame(R, NAMES, NAMES)


def lines(*rows):
    return "\n".join(rows) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "table.txt").write_text(text, "utf-8")
        return read_table(path, ReadOptions(**options))

    return read


def check(table, names=NAMES, values=X):
    assert table.names == names
    np.testing.assert_allclose(table.values, values)


def said(table):
    return " ".join([*table.describe(), *table.warnings])


PAIRS = SQUARE.stack().rename_axis(["Var1", "Var2"]).rename("value").reset_index()
BELOW = np.tri(4, k=-1, dtype=bool)
CORRELATIONS = {
    "lower": SQUARE.where(BELOW).to_csv(),
    "upper": SQUARE.where(BELOW.T).to_csv(sep="\t", na_rep="NA"),
    "lower, cut": SQUARE.where(BELOW).iloc[1:, :-1].to_csv(),
    "upper, cut": SQUARE.where(BELOW.T).iloc[:-1, 1:].to_csv(),
    "lower, no last column": SQUARE.where(BELOW).iloc[:, :-1].to_csv(),
    "lower, no labels": SQUARE.where(BELOW).to_csv(index=False),
    "zeros above": SQUARE.where(BELOW, 0).to_csv(),
    "blank diagonal": SQUARE.where(BELOW | BELOW.T).to_csv(sep=";", decimal=","),
    "blank diagonal, no labels": SQUARE.where(BELOW | BELOW.T).to_csv(index=False),
    "ragged": lines(",worry,sleep,mood,hope", "worry", "sleep,.5", "mood,-.25,.3", "hope,.1,0,.4"),
    "no header": lines("worry", "sleep,.5", "mood,-.25,.3", "hope,.1,0,.4"),
    "printed by R": lines(
        "      worry sleep mood hope", "worry", "sleep .5*", "mood -.25 .3", "hope .1 0 .4**"
    ),
    "apa": lines(
        "Table 2",
        "Variable,1.,2.,3.,M,SD",
        "1. worry,,,,3.1,1.2",
        "2. sleep,.50***,,,2.2,.9",
        "3. mood,\u2212.25†,.30*,,4,1",
        "4. hope,.10,.00,.40**,2.5,1",
        "Note. N = 240.",
    ),
    "stars only": lines(
        "Variable,1,2,3,4",
        "1. worry,-,.50**,-.25**,.10*",
        "2. sleep,,-,.30**,.00*",
        "3. mood,,,-,.40**",
        "4. hope,,,,-",
    ),
    "reliabilities": lines(
        ",,1,2,3,4",
        "1,worry,(.81),,,",
        "2,sleep,.5**,(.9),,",
        "3,mood,-.25,.3,(.7),",
        "4,hope,.1,0,.4,(.8)",
        ",Mean,3,2,4,2.5",
    ),
    "intervals": lines(
        "Variable\tM\tSD\t1\t2\t3",
        "1. worry\t3\t1",
        "",
        "2. sleep\t2\t1\t.50**",
        "\t\t\t[.40, .59]",
        "",
        "3. mood\t4\t1\t-.25**\t.30**",
        "\t\t\t[-.36, -.13]\t[.18, .41]",
        "",
        "4. hope\t2\t1\t.10\t.00\t.40**",
    ),
    "spss": lines(
        "Correlations",
        ",," + ",".join(NAMES),
        *(
            f"{name},Pearson Correlation,{','.join(f'{r:g}' + '**' * (0.3 < r < 1) for r in row)}"
            "\n,Sig. (2-tailed),.01,.2,.3,.4\n,N,240,240,240,240"
            for name, row in zip(NAMES, R.tolist(), strict=True)
        ),
        "**. Correlation is significant at the 0.01 level (2-tailed).",
    ),
    "means below": SQUARE.to_csv() + "M,3,2,4,2.5\nSD,1,1,2,1\n",
    "all pairs": PAIRS.to_csv(),
    "pairs below": PAIRS[BELOW.ravel()].assign(p=0.02, n=240).to_csv(index=False),
    "pairs, no header": PAIRS[BELOW.T.ravel()].to_csv(index=False, header=False, sep=" "),
}


@pytest.mark.parametrize("form", CORRELATIONS)
def test_correlations(read, form):
    with pytest.raises(InputError, match=r"dataset\.n_samples"):
        read(CORRELATIONS[form])
    check(read(CORRELATIONS[form], n_samples=240), values=R)
    kept = np.ix_([0, 2, 3], [0, 2, 3])
    check(read(CORRELATIONS[form], n_samples=240, drop="sleep"), ["worry", *NAMES[2:]], R[kept])


@pytest.mark.parametrize(
    "text",
    [
        pd.DataFrame(R).where(BELOW | BELOW.T).to_csv(),
        pd.DataFrame(R).where(BELOW).to_csv(),
        lines("1", ".5 1", "-.25 .3 1", ".1 0 .4 1"),
        SQUARE.where(BELOW).to_csv(index=False, header=False),
        SQUARE.where(BELOW.T).to_csv(index=False, header=False),
        SQUARE.where(BELOW | BELOW.T).to_csv(index=False, header=False, na_rep="NaN"),
    ],
)
def test_correlations_without_names(read, text):
    check(read(text, n_samples=9), list("0123"), R)


def test_a_bare_triangle_has_a_diagonal_only_if_that_could_hold_variances(read):
    assert read(lines(".5", ".25 -.3", ".1 0 .4"), n_samples=9).values[1].tolist() == [
        0.5,
        1,
        -0.3,
        0,
    ]
    table = read(lines(".5", "-.25 .3", ".1 0 .4"), n_samples=9)
    assert table.values[0].tolist() == [0.5, -0.25, 0.1]
    assert "taken for covariances" in table.warnings[0]


def test_a_triangle_longer_than_the_rows_that_are_looked_at(read):
    r = np.corrcoef(RNG.normal(size=(205, 9))).round(2)
    names = [f"v{k}" for k in range(205)]
    text = pd.DataFrame(r, names, names).where(np.tri(205, k=-1, dtype=bool)).to_csv()
    check(read(text, n_samples=300), names, r)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ((3 * SQUARE).where(BELOW | BELOW.T, 0).to_csv(), "Fisher z"),
        (CORRELATIONS["apa"].replace(".30*", "ns"), "no number for 'sleep' and 'mood'"),
        (CORRELATIONS["spss"].replace("0.5**", "0.7**", 1), "above the diagonal and another"),
        (PAIRS[BELOW.ravel()][:-1].to_csv(), "pairs, but it has no number for 'mood' and 'hope'"),
        (PAIRS.to_csv().replace("0.5", "0.6", 1), "another elsewhere"),
    ],
)
def test_correlations_that_cannot_be_used(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, n_samples=240)


LONG = FRAME.stack().rename_axis(["date", "item"]).rename("value").reset_index()


def test_long_form_in_any_order_and_with_gaps(read):
    rows = LONG.drop(0).sort_values("item", key=lambda c: c.map(NAMES.index), kind="stable")
    rows = rows.assign(arm=np.where(rows["date"] < DAYS[6], "a", "b")).replace("mood", "NA")
    table = read(rows.to_csv(), long="date,item,value", covariates="arm", labels="arm")
    check(
        table,
        ["worry", "sleep", "NA", "hope"],
        np.where(np.arange(48) == 0, np.nan, X.flat).reshape(12, 4),
    )
    assert table.row_names == DAYS
    assert table.labels.tolist() == table.covariates["arm"].tolist() == [*"aaaaaabbbbbb"]


def test_long_form_of_answers_in_words(read):
    text = LONG.assign(value=np.where(LONG["value"] > 0, "high", "low")).to_csv(index=False)
    check(read(text, long=("date", "item", "value"), levels="low,high"), values=1 + (X > 0))


@pytest.mark.parametrize(
    "rows",
    [
        LONG,
        LONG.sample(frac=0.7, random_state=0),
        LONG.set_axis(["mouse", "what", "x"], axis=1).assign(mouse=np.arange(48) // 4),
        LONG.set_axis(["Date", "Name", "Close"], axis=1).assign(Open=X.flat, Low=X.flat, High=1.5),
    ],
)
def test_long_form_is_known(read, rows):
    with pytest.raises(InputError, match="in long form"):
        read(rows.to_csv(index=False))
    assert read(rows.to_csv(index=False), long=False).n == len(rows)


@pytest.mark.parametrize(
    ("text", "long", "message"),
    [
        (LONG.to_csv() + "9,2024-01-01,mood,3\n", "date,item,value", "Rows 4 and 50 both give"),
        (LONG.to_csv(), "date,item,price", "'price', which is not a column"),
        (LONG.to_csv(), "date,item", "three different columns"),
        (LONG.to_csv() + "9,2024-02-01,mood,lost\n", "date,item,value", "Row 50, column 'value'"),
        (LONG.to_csv() + "9,,mood,3\n", "date,item,value", "Row 50 has no 'date'"),
    ],
)
def test_long_form_that_cannot_be_used(read, text, long, message):
    with pytest.raises(InputError, match=message):
        read(text, long=long)


def test_long_form_keeps_to_the_size_limit(read):
    text = lines("s,v,x", *(f"s{k},v{k},1.5" for k in range(400)))
    with pytest.raises(InputError, match="400 x 400"):
        read(text, long="s,v,x", max_size="1MB")


BODY = FRAME.to_csv(header=False)
LEVELS = FRAME.set_axis(pd.MultiIndex.from_product([["pre", "post"], ["a", "b"]]), axis=1)


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        (LEVELS.to_csv(), "ab"),
        (LEVELS.to_csv(index=False, sep="\t"), "ab"),
        (LEVELS.reset_index(drop=True).to_csv(), "ab"),
        ("A study\n,pre,,post,\nday,a,b,a,b\n" + BODY, "ab"),
        (",pre,pre,post,post\nday,1,2,1,2\n" + BODY, "12"),
    ],
)
def test_two_header_rows(read, text, ends):
    check(read(text), [f"{top}_{end}" for top in ("pre", "post") for end in ends])


HEADER = "date," + ",".join(NAMES) + "\n"
OLD_QUALTRICS = lines(
    "V1,V2,V8,V10," + ",".join(NAMES),
    'ResponseID,ResponseSet,StartDate,Finished,"Do you, at night?",How?,2,Why?',
    *(f"R_{k},Default,{row[:10]},1{row[10:]}" for k, row in enumerate(BODY.split())),
)
SAME = {
    "one ticker": "Price," + HEADER[5:] + "Ticker,A,A,A,A\nDate,,,,\n" + BODY,
    "fred-qd": HEADER + "factors,0,1,1,0\ntransform,5,5,2,1\n" + BODY + ",,,,\n",
    "codes": HEADER + "Group,1,1,2,2\n" + BODY,
    "old qualtrics": OLD_QUALTRICS,
    "stacked, no gap": HEADER + BODY + HEADER + BODY,
    "stacked, title": "Men\n" + HEADER + BODY + "Women\n" + HEADER + BODY,
    "stacked, other header": HEADER + BODY + "\nBy year, 2020 on\nyear,a,b\n2020,1,2\n2021,3,4\n",
    "stacked, wider": HEADER + BODY + "\nk,a,b,c,d,e,f\n" + "x,1,2,3,4,5,6\n" * 30,
    "stacked, by blanks": "This file was made from the 2024 data base.\n\n  By day\n"
    + (HEADER[5:] + BODY + "\n  By day again\n" + HEADER[5:] + BODY).replace(",", "  "),
    "no values": HEADER + "2023-12-31,,,,\n" + BODY + "2024-02-01,NA,NA,NA,NA\n",
    "a gap": HEADER + BODY.replace("\n2024-01-07", "\n\n2024-01-07"),
    "no values, and remarks": "id,visit,"
    + HEADER
    + "\nP0,call,,,,,\n"
    + "P1,x,"
    + BODY.replace("\n2", "\nP1,x,2"),
    "groups above": ",Body,Body,Mind,Mind\n" + HEADER + BODY,
    "one column of yes and no": FRAME.assign(ill=np.where(X[:, 0] > 0, "yes", "no")).to_csv(),
    "two of TRUE and FALSE": FRAME.assign(a=X[:, 0] > 0, b=X[:, 1] > 0).to_csv(),
    "repeated measures": FRAME.assign(id=[*"abcd"] * 3, visit=[*"xxxxyyyyzzzz"]).to_csv(
        index=False
    ),
    "matches": FRAME.assign(home=[*"aaabbbcccddd"], away=[*"bcdacdabdabc"]).to_csv(index=False),
    "mothur": FRAME.set_axis(
        pd.MultiIndex.from_product(
            [[0.03], [*"abcdefghijkl"], [4]], names=["label", "Group", "numOtus"]
        )
    ).to_csv(sep="\t"),
}


@pytest.mark.parametrize("form", SAME)
def test_the_same_samples(read, form):
    check(read(SAME[form]))


def test_a_second_table_far_down(read):
    table = read(HEADER + BODY * 30 + "\nAgain\n" + HEADER + BODY)
    assert table.n == 360
    assert "'Again' (with dataset.skip_rows=363" in said(table)


def test_a_first_sample_of_small_numbers_is_not_a_row_of_codes(read):
    assert read(lines("who,a,b", "Ann,1,2", "Bo,2.5,3", "Cy,3.5,1", "Di,1.5,2")).n == 4


def test_numbered_columns_of_samples_are_not_correlations(read):
    values = RNG.uniform(-1, 1, (4, 4)).round(2)
    values[0, 0] = 1
    text = pd.DataFrame(values, pd.Index([*"abcd"], name="id"), [1, 2, 3, 4]).to_csv()
    check(read(text), list("1234"), values)


CODES = np.array([[1, 2, 3], [4, 5, 1], [2, 3, 4], [5, 1, 2], [3, 4, np.nan]] * 2)


def answers(words, **more):
    cells = pd.DataFrame(CODES, columns=[*"abc"]).map(lambda k: words[int(k) - 1], "ignore")
    return cells.assign(**more).to_csv(index=False)


def test_answers_in_words(read):
    pain = ["None", "Mild", "Some, at night", "Bad", "Worst"]
    with pytest.raises(InputError, match=r"answers in words.*dataset\.levels"):
        read(answers(pain))
    check(read("A survey\n" + answers(pain).upper(), levels=pain), [*"ABC"], CODES)
    table = read(answers(pain, age=[30, "None", 41, 52, 28] * 2), levels=pain, drop="b")
    check(table, ["a", "c", "age"], np.c_[CODES[:, ::2], [30, np.nan, 41, 52, 28] * 2])
    with pytest.raises(InputError, match="Row 3, column 'b' holds 'Worst'"):
        read(answers(pain), levels=[*pain[:4], "Awful"], drop="a")
    with pytest.raises(InputError, match="No column of the table holds the words"):
        read(answers(pain), levels=["low", "high"])


@pytest.mark.parametrize(
    "words",
    [
        ["Never", "Rarely", "Sometimes", "Often", "Always"],
        "Strongly disagree,Somewhat disagree,Neither agree nor disagree,Somewhat agree,"
        "Strongly Agree",
        ["1 - Not at all", "2", "3", "4", "5 - Very much"],
    ],
)
def test_well_known_scales(read, words):
    words = words.split(",") if isinstance(words, str) else words
    check(read(answers(words, id=range(10)), drop="id"), [*"abc"], CODES)


def test_a_scale_with_a_word_unused_is_not_guessed(read):
    words = ["Strongly disagree", "Disagree", "Agree", "Agree", "Disagree"]
    with pytest.raises(InputError, match=r"dataset\.levels"):
        read(answers(words))


def test_two_words(read):
    frame = pd.DataFrame(np.where(X > 0, "Yes", "No"), columns=NAMES).assign(age=X[:, 0])
    check(read(frame.to_csv()), [*NAMES, "age"], np.c_[X > 0, X[:, 0]])
    assert read(frame.to_csv(), labels="hope").labels.tolist() == frame["hope"].tolist()
    check(
        read(FRAME.assign(ill=X[:, 0] > 0).to_csv(), columns="worry,ill"),
        ["worry", "ill"],
        np.c_[X[:, 0], X[:, 0] > 0],
    )


def test_a_corner_without_metabolons_names(read):
    text = lines(",,Sample,101,102", "Order,Compound,Group  Kegg,x,x", "1,a,C1,5,6", "2,b,,7,9")
    check(table := read(text, transpose=True, labels="Group"), ["a", "b"], [[5, 7], [6, 9]])
    assert (table.row_names, table.labels.tolist()) == (["101", "102"], ["x", "x"])


def test_maxquant(read):
    text = lines(
        "Protein IDs\tIntensity\tIntensity a\tIntensity b\tiBAQ a\tiBAQ b\tReverse\tEvidence IDs",
        "P1;P2\t3\t1\t2\t7\t8\t\t" + "1;" * 70_000,
        "REV__P3\t9\t4\t5\t7\t8\t+\t4",
        "CON__P4\t9\t4\t5\t7\t8\t\t5",
        "P5\t6\t0\t6\t3\t4\t\t6;7",
    )
    check(table := read(text), ["P1;P2", "P5"], [[1, 0], [2, 6]])
    assert "dataset.missing_code=0" in said(table)
    check(read(text, samples="iBAQ*", columns="P5,CON*"), ["CON__P4", "P5"], [[7, 3], [8, 4]])


def test_metaphlan(read):
    text = lines(
        "ID\ta\tb",
        "#SampleID\tMetaphlan2_Analysis\tMetaphlan2_Analysis",
        "UNCLASSIFIED\t10\t0",
        "k__B\t90\t100",
        "k__B|g__G\t90\t100",
        "k__B|g__G|s__X\t60\t25",
        "k__B|g__G|s__X|t__1\t60\t25",
        "k__B|g__G|s__Y\t30\t75",
    )
    check(read(text), ["k__B|g__G|s__X", "k__B|g__G|s__Y"], [[60, 30], [25, 75]])
    check(read(text, drop="*s__*"), ["k__B|g__G"], [[90], [100]])
    unresolved = lines("taxon,a,b", "k__B,1,2", "k__B;p__F,60,25", "k__B;p__G,30,75")
    assert read(unresolved, transpose=True).p == 3


def test_old_htseq_without_a_header(read):
    text = "g1\t5\t7\ng2\t9\t3\nno_feature\t90\t80\nambiguous\t4\t4\nnot_aligned\t7\t1\n"
    check(read(text), ["g1", "g2"], [[5, 9], [7, 3]])
    assert read(text, transpose=False).n == 5
    assert "dataset.decimal=comma" in read(text.replace("\t9\t", "\t2.775\t")).warnings[0]


@pytest.mark.parametrize(
    ("frame", "doubt"),
    [
        (FRAME.set_axis([f"ASV{k}" for k in range(12)]), "dataset.transpose=true"),
        (FRAME.set_axis(pd.Index([*"abcdefghijkl"], name="gene_id")), "dataset.transpose=true"),
        (FRAME.assign(a=[-99.99] + [1.5] * 10 + [-999]), "missing_code=[-999,-99.99]"),
        (FRAME.assign(a=[999, 999, 999, *range(9, 0, -1)], b=5000.5), "missing_code=999"),
        (FRAME.assign(t=[0, 0.5, 1, 1.5, 2, 2.5, 3, 0, 0.5, 1, 1.5, 2]), "counter that restarts"),
        (FRAME.assign(score=[99, 99, 99, *range(98, 89, -1)]), ""),
        (FRAME.assign(side=[0, 1] * 6), ""),
    ],
)
def test_doubts(read, frame, doubt):
    warnings = " ".join(read(frame.to_csv()).warnings)
    assert doubt in warnings if doubt else not warnings


@pytest.mark.parametrize("form", ["%Y%m%d", "%d.%m.%Y", "%m/%d/%y", "%b %d, %Y", "%d-%b-%Y %H:%M"])
def test_returns_go_forwards_in_time(read, form):
    days = pd.date_range("2023-12-27", periods=12).strftime(form).rename("Date")
    prices = np.exp(FRAME).set_axis(days).assign(arm=[*"aabbaabbaabc"])[::-1]
    table = read(prices.to_csv(), transform="returns", labels="arm")
    check(table, values=np.diff(X, axis=0))
    assert "".join(table.labels) == "abbaabbaabc"
    shuffled = prices.iloc[[0, 2, 1, *range(3, 12)]].to_csv()
    assert "out of order" in said(read(shuffled, transform="returns"))


def test_samples(read, tmp_path):
    text = FRAME.to_csv().replace(f"{X[0, 0]}", "lost", 1)
    check(read(text, samples=[f"{DAYS[2]}:{DAYS[4]}", "*-12"]), values=X[[2, 3, 4, 11]])
    (path := tmp_path / "a.cls").write_text("12 2 1\n# x y\n" + "0 1 " * 6)
    table = read(FRAME.T.to_csv(), transpose=True, samples="*-1?", labels=str(path))
    check(table, values=X[9:])
    assert table.labels.tolist() == ["y", "x", "y"]
    with pytest.raises(InputError, match=r"dataset\.samples names 'Q\*'"):
        read(text, samples="Q*")
    with pytest.raises(InputError, match=r"dataset\.samples applies to samples"):
        read(SQUARE.to_csv(), n_samples=9, samples="mood")


def crossed(keys, names):
    units = [f"u{k}" for k in range(4)]
    times = [2001, 2002, 2003] if keys[1] == "year" else [*"abc"]
    index = pd.MultiIndex.from_product([units, times], names=keys)
    return pd.DataFrame(X[:, : len(names)], index, names).to_csv()


@pytest.mark.parametrize(
    ("keys", "names"),
    [
        (["country", "year"], ["gdp", "debt"]),
        (["country", "year"], ["gdp", "debt", "price"]),
        (["ticker", "year"], ["roa", "size", "cash", "ret"]),
        (["subject", "item"], ["rt", "rating", "length", "frequency"]),
        (["id", "visit"], ["score", "bmi"]),
    ],
)
def test_panels_are_not_refused_as_long_form(read, keys, names):
    assert read(crossed(keys, names)).names[-len(names) :] == names


def test_long_form_with_a_dropped_key_or_a_repeated_row(read):
    assert read(crossed(["ticker", "year"], ["roa", "size"]), drop="year").p == 2
    with pytest.raises(InputError, match="in long form"):
        read(pd.concat([LONG, LONG[:1]]).assign(volume=2.5).to_csv(index=False))


def test_columns_that_name_the_files_columns_keep_the_rows_as_samples(read):
    text = lines("#OTU ID\tS1\tS2\tT1", "a\t1\t2\t3", "b\t4\t6\t5", "Tc\t9\t7\t8")
    check(table := read(text, columns="S*"), ["S1", "S2"], [[1, 2], [4, 6], [9, 7]])
    assert "dataset.samples" in table.warnings[0]
    check(read(text, columns="T*"), ["Tc"], [[9], [7], [8]])
    text = lines(
        "Protein IDs,Intensity a,Intensity b,LFQ intensity a,LFQ intensity b",
        "P1,1,2,3,4",
        "P2,5,6,7,9",
    )
    check(read(text, columns="Int*"), ["Intensity a", "Intensity b"], [[1, 2], [5, 6]])
    check(read(text, transpose=True, drop="LFQ*"), ["P1", "P2"], [[1, 5], [2, 6]])


@pytest.mark.parametrize("start", ["Geneid,Length", "Taxon,Confidence"])
def test_numbers_about_features_are_not_samples(read, start):
    text = lines(f"{start},a,b", "x,900,1,2", "y,700,4,3")
    check(read(text, transpose=True), ["x", "y"], [[1, 4], [2, 3]])


def test_pairs_among_their_statistics(read):
    pairs = PAIRS[BELOW.ravel()].rename(columns={"value": "estimate"})
    pairs.insert(2, "sig", 0.03)
    text = pairs.assign(statistic=4.5, conf_low=-0.5, n=99).to_csv(index=False)
    check(read(text, n_samples=99), values=R)
    with pytest.raises(InputError, match="n_samples"):
        read(text)
    assert "Several columns" in said(read(pairs.assign(b=0.5).to_csv(index=False), n_samples=99))


@pytest.mark.parametrize("form", ["%b-%y", "%B %Y", "%YM%m", "%Y %b", "%m/%Y", "%Y%m", "%Y"])
def test_months_and_years_run_forwards(read, form):
    times = pd.date_range("1999-06", periods=12, freq="YS" if form == "%Y" else "MS")
    prices = np.exp(FRAME).set_axis(times.strftime(form).rename("period"))[::-1]
    check(read(prices.to_csv(), transform="returns", columns=NAMES), values=np.diff(X, axis=0))


def test_rows_with_only_an_id(read):
    frame = FRAME.copy()
    frame.iloc[3] = np.nan
    assert read(frame.assign(id=range(12)).to_csv()).n == 11
    frame.insert(0, "stress_index", 0.5 + X[:, 0])
    assert read(frame.to_csv()).n == 12


def test_yes_and_no_beside_measurements_describe_the_samples(read):
    answers = {name: np.where(X[:, k] > 0, "yes", "no") for k, name in enumerate("abc")}
    check(read(FRAME[NAMES[:2]].assign(**answers).to_csv()), NAMES[:2], X[:, :2])


def test_statas_months_are_not_a_variable(tmp_path):
    pytest.importorskip("pyreadstat")
    frame = FRAME.assign(m=pd.date_range("2020", periods=12, freq="MS"))
    frame.to_stata(path := tmp_path / "a.dta", write_index=False, convert_dates={"m": "tm"})
    check(read_table(path))
