"""The page in Chromium, used as a reader would use it. All tests share one tab."""

import math
import re
import xml.etree.ElementTree as ET

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from PIL import Image

from browser import IS_AVAILABLE, Browser
from squicx.fit import with_columns
from squicx.io.results import write_results
from squicx.report.columns import MINUS, written
from squicx.report.study import study_files

pytestmark = pytest.mark.skipif(not IS_AVAILABLE, reason="chromium is not on the PATH")

MARKUP = "</script><i id=leak>&amp;"
QUESTION = (
    "Over the last two weeks, how often have you been bothered by any of these problems? " * 2
)
SLEEP, APPETITE = QUESTION + "Poor sleep", QUESTION + "Poor appetite"
NAMES = [MARKUP, "b", "c", "Delta_205916_s_at", "e\a", SLEEP, APPETITE]
# The two ends, the partial correlation, and the share of resamples.
EDGES = [
    (1, 2, -0.5, 1.0),
    (0, 1, 0.25, 0.9),
    (2, 5, 0.2, 0.96),
    (2, 3, 0.1, 0.896),
    (3, 6, 0.0002, 0.4),
]
PHONE = {"width": 390, "height": 844, "is_phone": True}
LINES = "all('#graph line').length"


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture
def tab(chromium):
    yield chromium
    assert chromium.faults() == []
    assert chromium.value("all('#leak').length") == 0


@pytest.fixture(scope="module")
def small(fit_of, tmp_path_factory):
    precision = np.eye(len(NAMES))
    for a, b, r, _ in EDGES:
        precision[a, b] = precision[b, a] = -r
    rows = [(NAMES[a], NAMES[b], share, r - 0.05, r + 0.05, 2 * r) for a, b, r, share in EDGES]
    columns = ["source", "target", "frequency", "lower", "upper", "own_score"]
    fit = fit_of(precision, names=NAMES, notes=[MARKUP], shortfalls=("It stopped at 80.",))
    folder = write_results(
        with_columns(fit, pd.DataFrame(rows, columns=columns), columns[2:]),
        tmp_path_factory.mktemp("small"),
        summary={"data_name": MARKUP, "warnings": "A few rows make the edges."},
        command=MARKUP,
        groups=[MARKUP, "x", "x", "y", "y", "z", "z"],
        annotations={"lobe": np.array(["front", "back"] * 3 + [""])},
    )
    return folder / "report.html"


@pytest.fixture(scope="module")
def large(fit_of, banded, tmp_path_factory):
    """A chain of 900, with v0 joined to a hundred more of them."""
    star = sp.coo_array((np.full(100, 0.002), ([0] * 100, range(5, 805, 8))), shape=(900, 900))
    fit_of(banded(900) + star + star.T).save(folder := tmp_path_factory.mktemp("large"))
    return folder / "report.html"


def explore(tab, page, **screen):
    """Open a page, and give the middle of its picture."""
    tab.open(page, **screen)
    tab.value("one('#frame').scrollIntoView()")
    return np.array(tab.reach("#graph"))


def chosen(tab):
    return tab.texts("#details h3")


def gap(tab):
    return math.dist(tab.node("b"), tab.node("c"))


def background(tab):
    return tab.value("(({x, y}) => [x + 8, y + 8])(one('#graph').getBoundingClientRect())")


def find(tab, query):
    tab.click("#search")
    tab.press(*query, "Enter")


def focus(tab):
    return tab.value("document.activeElement.textContent.slice(0, 40)")


@pytest.mark.parametrize("screen", [{}, PHONE])
def test_the_first_screen_has_the_data_the_penalty_and_every_warning(tab, small, screen):
    tab.open(small, **screen)
    above = "all('h1, .verdict, #origins dd').filter((e) => middle(e)[1] < innerHeight)"
    text = " ".join(tab.value(f"{above}.map((e) => e.textContent)"))
    for words in (MARKUP, "incomplete. It stopped at 80.", "A few rows", "It was given"):
        assert words in text
    assert not tab.texts(".verdict.good")


def test_neighbours_come_with_their_uncertainty(tab, small):
    explore(tab, small)
    counts = "['', '.negative', '[stroke-dasharray]'].map((k) => all(`#graph line${k}`).length)"
    assert tab.value(counts) == [5, 1, 2]
    assert tab.texts("#doubtful td:nth-child(4)") == ["40%", "89%"]
    tab.click(tab.node(NAMES[3]))
    assert chosen(tab) == [NAMES[3]]
    assert tab.texts("#details .row small") == ["+0.100", "+0.00020"]
    facts = tab.texts("#details .doubtful em")[0].replace("\xa0", " ")
    assert facts == "found in 89%, interval +0.050 to +0.150, own score 0.2"
    assert {*tab.texts("#graph circle:not(.dim)")} == {NAMES[3], "c", APPETITE}
    widths = "all('#graph line:not(.dim)').map((line) => +line.getAttribute('stroke-width'))"
    assert min(tab.value(widths)) >= 1
    facts = dict(zip(tab.texts("#details dt"), tab.texts("#details dd"), strict=True))
    assert facts.items() >= {"Group": "y", "Lobe": "back", "Betweenness": "4"}.items()


def test_the_panel_writes_numbers_as_the_tables_do(tab, small):
    tab.open(small)
    values = [0, 3e-200, -4.2e-7, 0.00042, -0.0123, 0.896, 1, 37.26, 123456]
    for form in ("signed", "share", "small"):
        shown = tab.value(f"{values}.map((value) => written(value, {form!r}))")
        assert shown == [written(value, form) for value in values]


def test_sliders_hide_weak_and_unstable_edges(tab, small):
    explore(tab, small)
    tab.value("one('#hide-frequency').focus()")
    tab.press("End", "ArrowLeft", "ArrowLeft")
    assert tab.value(LINES) == 3
    assert tab.texts("#hidden") == ["Hidden: 2 of 5 edges, found in under 90%."]
    tab.click(tab.node("c"))
    assert "The sliders hide 1." in tab.texts("#details .caption")[0]
    tab.value("one('#hide-r').focus()")
    tab.press("End")
    tab.reload()
    assert tab.value(LINES) == 1 and "or found in under 90%" in tab.texts("#hidden")[0]
    tab.click("#reset")
    assert tab.value(LINES) == 5 and not chosen(tab)


def test_colours_follow_groups_annotations_or_a_centrality(tab, small):
    def alike():
        fills = tab.value(
            "all('#graph circle').map((e) => [e.textContent, e.getAttribute('fill')])"
        )
        return {name for name, fill in fills if fill == dict(fills)["c"]}

    explore(tab, small)
    assert tab.texts("#legend .row span") == [MARKUP, "x", "y", "z"] and alike() == {"b", "c"}
    tab.value("one('#colouring').focus()")
    tab.press("ArrowDown", "ArrowDown")
    assert tab.texts("#legend h3") == ["Lobe"] and alike() == {MARKUP, "c", NAMES[4]}
    tab.click("#legend .row")
    assert {*tab.value("all('#details .row').map((e) => e.title)")} == {"b", NAMES[3], SLEEP}
    tab.value("one('#colouring').focus()")
    tab.press("ArrowDown", "ArrowDown")
    assert tab.texts("#legend h3") == ["Strength"] and alike() == {"c"}
    assert tab.texts("#legend .scale span") == ["0", "0.800"]


def test_the_mouse_drags_a_node_pans_and_zooms(tab, small):
    explore(tab, small)
    b, c, apart = np.array(tab.node("b")), np.array(tab.node("c")), gap(tab)
    tab.drag(b, b + 10, b + 30)
    assert not chosen(tab)
    tab.reload()
    assert np.subtract(tab.node("b"), tab.node("c")) @ (1, 1) > (b - c) @ (1, 1) + 40
    tab.click("#reset")
    assert gap(tab) == pytest.approx(apart, abs=0.1)
    b, corner = np.array(tab.node("b")), np.array(background(tab))
    tab.drag(corner, corner + 25)
    assert tab.node("b") == pytest.approx(b + 25, abs=0.1)
    tab.click("#zoom-in")
    assert gap(tab) == pytest.approx(1.5 * apart, abs=0.1)
    tab.click("#zoom-out")
    assert gap(tab) == pytest.approx(apart, abs=0.1)


def test_the_click_that_frees_the_wheel_keeps_the_selection(tab, small):
    explore(tab, small)
    find(tab, "ELT")
    tab.click(background(tab))
    assert chosen(tab) == [NAMES[3]]
    apart, place = gap(tab), tab.node("c")
    tab.wheel(place, -200)
    assert gap(tab) > 1.5 * apart and tab.node("c") == pytest.approx(place, abs=1.5)
    tab.click(background(tab))
    assert not chosen(tab)


def test_the_keyboard_pans_zooms_moves_and_keeps_its_place(tab, small):
    explore(tab, small)
    tab.value("one('#hide-frequency').focus()")
    b, apart = np.array(tab.node("b")), gap(tab)
    tab.press("Tab", "ArrowLeft", "ArrowDown")
    assert tab.node("b") - b == pytest.approx([40, -40], abs=0.1)
    tab.press("+", "+", "-")
    assert gap(tab) == pytest.approx(1.5 * apart, abs=0.1)
    tab.press("0")
    assert tab.node("b") == pytest.approx(b, abs=0.1)

    tab.value("all('#legend .row')[1].focus()")
    tab.press("Enter")
    assert [focus(tab)] == chosen(tab) == ["x"]
    tab.press("Escape")
    assert focus(tab) == "x2" and not chosen(tab)
    tab.value("one('#hubs td .name').focus()")
    tab.press("Enter")
    assert [focus(tab)] == chosen(tab) == ["c"]
    assert 0 < tab.value("middle(document.activeElement)[1]") < 800
    tab.press("Tab", "Enter")
    assert [focus(tab)] == chosen(tab) == ["b"]

    tab.value("one('#graph').focus()")
    before = np.subtract(tab.node("b"), tab.node("c"))
    tab.press("ArrowRight", shift=True)
    assert np.subtract(tab.node("b"), tab.node("c")) - before == pytest.approx([10, 0], abs=0.1)


def test_names_with_a_long_opening_in_common_stay_apart(tab, small):
    explore(tab, small)
    for query in ("#graph .labels text", "#hubs td .name"):
        ends = sorted(text.split()[-1] for text in tab.texts(query) if text.startswith("…"))
        assert ends == ["appetite", "sleep"]
    for row, name in ((3, SLEEP), (5, APPETITE)):
        tab.click(f"#strongest tbody tr:nth-child({row}) .name:last-child")
        assert chosen(tab) == [name]
    find(tab, "sleep")
    assert chosen(tab) == [SLEEP]


def test_a_step_starts_afresh_and_back_and_reload_return_to_it(tab, large):
    explore(tab, large)
    find(tab, "v0")
    tab.click("#details .row:last-of-type")
    [neighbour] = chosen(tab)
    assert neighbour != "v0" and tab.value("one('#search').value") == ""
    tab.click("#details .row[title=v0]")
    tab.value("one('#panel').scrollTop = 900, one('#details .row').click(), history.back()")
    tab.wait_for("Page.navigatedWithinDocument", navigationType="fragment")
    tab.settle()
    assert chosen(tab) == ["v0"] and tab.value("one('#panel').scrollTop") == 0
    tab.reload()
    assert chosen(tab) == tab.texts("#graph .chosen") == ["v0"]
    tab.click("#close")
    assert not chosen(tab) and not tab.texts("#graph .dim")


def test_what_the_picture_leaves_out_is_said_and_can_be_drawn(tab, large):
    explore(tab, large)
    drawn = {int(name[1:]) for name in tab.texts("#graph circle")}
    assert len(drawn) == 600
    inside = next(
        k for k in range(10, 890) if {k - 1, k} <= drawn and k + 1 not in drawn and k % 8 < 4
    )
    find(tab, f"v{inside}")
    assert "leaves out 1 of the neighbours" in tab.texts("#details .caption")[0]
    assert tab.texts("#details .absent span") == [f"v{inside + 1}"]
    tab.click("#details .around")
    assert {*tab.texts("#graph circle")} == {f"v{inside + step}" for step in (-1, 0, 1)}
    find(tab, f"v{inside + 1}")
    assert f"v{inside + 2}" in tab.texts("#graph circle")
    tab.click("#reset")
    assert len(tab.texts("#graph circle")) == 600


def test_many_communities_have_their_own_colours_and_the_numbers_of_nodes_csv(tab, large):
    explore(tab, large)
    colours = tab.value("all('#legend .row i').map((dot) => dot.style.background)")
    assert len({*colours}) == len(colours) > 16
    numbers = pd.read_csv(large.with_name("nodes.csv"), index_col="name")["community"]
    listed = [str(numbers[hubs.split(",")[0]]) for hubs in tab.texts("#legend .row span")]
    assert tab.texts("#legend .row b") == listed
    assert len({*tab.texts("#graph .labels .tag")} & {*listed}) > 16


def test_tables_unfold_and_sort(tab, large):
    tab.open(large)
    assert len(tab.texts("#hubs tbody tr")) == 15
    tab.click("#hubs .unfold")
    assert len(tab.texts("#hubs tbody tr")) == 300
    tab.click("#hubs th:nth-child(3) button")
    strengths = [*map(float, tab.texts("#hubs td:nth-child(3)"))]
    assert strengths == sorted(strengths, reverse=True) and strengths[0] > strengths[-1]


def test_the_picture_is_saved_as_it_is_shown(tab, small, tmp_path):
    explore(tab, small)
    tab.value("one('#hide-r').focus()")
    tab.press("ArrowRight")
    svg = ET.parse(tab.download("#save-svg", tmp_path)).getroot()
    strokes = sorted(line.get("stroke") for line in svg.findall(".//{*}line"))
    assert strokes == ["#2f6db5"] * 3 + ["#d9532c"]
    text = "".join(svg.itertext())
    assert MARKUP in text and "found in under 90%" in text and "Hidden: 1 of 5 edges" in text

    image = Image.open(tab.download("#save-png", tmp_path)).convert("RGBA")
    assert image.width == 2400 and image.getpixel((0, 0)) == (255, 255, 255, 255)
    for circle in svg.findall("{*}svg//{*}circle"):
        place = [2400 * float(circle.get(key)) / float(svg.get("width")) for key in ("cx", "cy")]
        assert "#" + bytes(image.getpixel(tuple(place))[:3]).hex() == circle.get("fill")


def test_the_command_is_copied(tab, small):
    tab.open(small)
    tab.click(".copy")
    assert tab.texts(".copy") == ["Copied"]
    tab.click("#search")
    tab.send("Input.dispatchKeyEvent", type="keyDown", commands=["paste"])
    assert tab.value("one('#search').value") == MARKUP


def test_a_phone_keeps_names_whole_and_the_page_within_its_width(tab, small):
    tab.open(small, **PHONE)
    assert tab.value("[innerWidth, document.documentElement.scrollWidth]") == [390, 390]
    boxes = tab.value("all('td .name').map((e) => [e.textContent, e.offsetWidth, e.offsetHeight])")
    assert all(height < 30 for name, _, height in boxes if name == NAMES[3])
    assert min(width for name, width, _ in boxes if name.startswith("…")) > 80


def test_one_finger_scrolls_the_page_and_two_zoom_where_they_are(tab, small):
    middle = explore(tab, small, **PHONE)
    top, apart, start = tab.value("scrollY"), gap(tab), np.array(tab.node("b"))
    offset = start - middle
    tab.touch((start, start + np.array([0, 120])))
    assert tab.value("scrollY") < top - 60
    b = np.array(tab.node("b"))
    assert b - tab.value("middle(one('#graph'))") == pytest.approx(offset, abs=0.1)
    spread = np.array([12, 16])
    tab.touch((b - spread, b - 2 * spread), (b + spread, b + 2 * spread))
    assert gap(tab) == pytest.approx(2 * apart, rel=0.03)
    assert tab.node("b") == pytest.approx(b, abs=3) and not chosen(tab)
    tab.touch((b, b), steps=0)
    assert chosen(tab) == ["b"]
    c = tab.node("c")
    tab.touch((b, b + np.array([0, 50])))
    assert tab.node("b") == pytest.approx(b + np.array([0, 50]), abs=4) and tab.node("c") == c


def cut_off_in_print(tab, query):
    """Print, and give how many such elements there were, and those that left their box."""
    measure = f"""
        const boxes = all({query!r}).map((element) => [
          element.textContent, element.getBoundingClientRect(),
          element.closest("#frame, section").getBoundingClientRect()]);
        const outside = boxes.filter(([, inner, outer]) => inner.right > outer.right + 1
          || inner.bottom > outer.bottom + 1 || inner.left < outer.left - 1);
        window.printed = [one("main").offsetWidth, boxes.length, outside.map(([text]) => text)];"""
    tab.value(
        f"matchMedia('print').onchange = ({{ matches }}) => {{ if (matches) {{ {measure} }} }}"
    )
    assert tab.pdf().startswith(b"%PDF")
    width, count, outside = tab.value("printed")
    assert width < 720, "it was measured on the screen"
    return count, outside


def test_print_has_every_node_and_column(tab, small, tmp_path):
    tab.open(small)
    assert cut_off_in_print(tab, "#graph circle, table") == (7 + 3, [])
    wide = pd.DataFrame({f"measure{k}": [123456.0] for k in range(16)})
    (page := tmp_path / "wide.html").write_text(study_files("", "", wide, {}, "go")["report.html"])
    tab.open(page)
    assert cut_off_in_print(tab, "td") == (16, [])


def test_tests_give_dashes_and_a_slider_of_their_own(tab, small_fit, tmp_path):
    rows = [("b", "c", 1e-30), ("a", "b", 0.004), ("c", "d", 0.04)]
    table = pd.DataFrame(rows, columns=["source", "target", "q_value"])
    with_columns(small_fit, table, ["q_value"]).save(tmp_path)
    explore(tab, tmp_path / "report.html")
    assert tab.value("all('#graph line[stroke-dasharray]').length") == 1
    tab.click(tab.node("c"))
    assert tab.texts("#details .row small") == [f"{MINUS}0.500", "+0.100"]
    assert [re.split(r"\s", text)[1] for text in tab.texts("#details em")] == ["1.0e-30", "0.0400"]
    tab.value("one('#hide-q_value').focus()")
    tab.press("End")
    assert tab.value(LINES) == 1


@pytest.mark.parametrize("size", [1, 150])
def test_a_page_without_edges_works(tab, fit_of, tmp_path, size):
    fit_of(np.eye(size)).save(tmp_path)
    tab.open(tmp_path / "report.html")
    find(tab, "v0")
    assert tab.texts("#details .caption")[0].startswith("It has no edges.")


def test_a_sweeps_tables_sort_and_mark_jobs_that_fell_short(tab, tmp_path, monkeypatch):
    from squicx.report import sweep
    from squicx.report.aggregate import Aggregate, Entry

    monkeypatch.setattr(sweep, "_figure", lambda _: None)
    markup = "</td><i id=leak>"
    rows = [{"edges": 1200}, {"detail": markup}, {"edges": 90}, {"edges": 300}]
    ends = ["done", "skipped", "max_iter", "done"]
    jobs = [Entry(k, {"file": markup}, ends[k], [rows[k]], k != 1, markup) for k in range(4)]
    summary = {"jobs": 4, "status": "max_iter", "command": markup, "resumed": 0}
    summary |= dict.fromkeys(("launcher", "workers", "seconds", "versions"))
    overview = sweep.Overview(markup, jobs, rows, Aggregate.of(jobs), summary, [], False, {})
    (tmp_path / "report.html").write_text(sweep.sweep_files(overview)["report.html"], "utf-8")
    tab.open(tmp_path / "report.html")
    for order in ("2301", "0321"):
        tab.click("#results th:nth-child(2) button")
        assert "".join(tab.texts("#results td:first-child")) == order
    assert tab.texts("#results .short a") == ["2"] and tab.texts(".copy") == ["Copy"]
