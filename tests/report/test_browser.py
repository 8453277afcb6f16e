"""The page in headless Chromium. A script added to its end acts as a reader would."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from squicx.io.results import write_results

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="chromium is not on the PATH")

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--window-size=1280,1400"),
    # Chromium does not start as root with its sandbox.
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
READER = """
const seen = {};
const all = (query) => [...document.querySelectorAll(query)];
const texts = (query) => all(query).map((element) => element.textContent);
const disc = (name) => all("#graph circle").find((circle) => circle.textContent === name);
const place = (name) => disc(name).getBoundingClientRect();
const gap = (a, b) => Math.hypot(place(a).x - place(b).x, place(a).y - place(b).y);
const press = (query) => document.querySelector(query).click();
function type(text) {
  const box = document.querySelector("#search");
  box.value = text;
  box.dispatchEvent(new Event("input"));
}
function clickOn(name) {
  const { x, y, width, height } = place(name);
  const hit = document.elementFromPoint(x + width / 2, y + height / 2);
  hit.dispatchEvent(new MouseEvent("click", { bubbles: true }));
}
"""


def browse(folder, steps):
    script = f"""<script>{READER}
        try {{ {steps} }} catch (error) {{ seen.error = error.stack; }}
        seen.requests = performance.getEntriesByType("resource").length;
        document.title = JSON.stringify(seen);</script></body>"""
    page = (folder / "report.html").read_text(encoding="utf-8").replace("</body>", script)
    (folder / "driven.html").write_text(page, encoding="utf-8")
    arguments = [f"--user-data-dir={folder / 'profile'}", "--enable-logging=stderr", "--dump-dom"]
    command = [CHROMIUM, *FLAGS, *arguments, (folder / "driven.html").as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    assert not [line for line in done.stderr.splitlines() if "driven.html" in line]
    seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", done.stdout)[1]))
    assert seen.pop("error", None) is None
    assert seen.pop("requests") == 0
    return seen


def test_exploring_a_small_network(fit_of, small_fit, tmp_path):
    markup = "</script><i id=leak>&amp;"
    fit = fit_of(small_fit.precision, names=[markup, "b", "c", "Delta", "e"], notes=[markup])
    write_results(fit, tmp_path, command=markup, groups=[markup, "x", "x", "y", "y"])
    steps = """
        seen.nodes = all("#graph circle").length;
        seen.signs = ["positive", "negative"].map((sign) => all(`#graph line.${sign}`).length);
        clickOn("b");
        seen.neighbours = texts("#details .row span");
        seen.values = texts("#details .row small");
        seen.dimmed = texts("#graph circle.dim").sort();
        type("ELT");
        seen.found = texts("#details .row span");
        press("#reset");
        const [before, left] = [gap("b", "c"), place("b").x];
        const pointer = (kind, clientX) => new PointerEvent(kind, { clientX, bubbles: true });
        for (const [kind, x] of [["pointerdown", 0], ["pointermove", 30], ["pointerup", 30]])
          disc("b").dispatchEvent(pointer(kind, x));
        seen.moved = Math.round(place("b").x - left);
        press("#zoom-in");
        seen.zoom = Math.round(10 * gap("b", "c") / before) / 10;
        press("#groups .row:last-child");
        seen.group = texts("#details .row span");
        press("#hubs .name");
        seen.hub = texts("#details h3");
        seen.command = texts("#command");
        seen.leaks = all("#leak").length;
    """
    assert browse(tmp_path, steps) == {
        "nodes": 5,
        "signs": [2, 1],
        "neighbours": ["c", markup],
        "values": ["\N{MINUS SIGN}0.500", "+0.250"],
        "dimmed": ["Delta", "e"],
        "found": ["Delta"],
        "moved": 30,
        "zoom": 1.5,
        "group": ["Delta", "e"],
        "hub": ["b"],
        "command": [markup],
        "leaks": 0,
    }


def test_a_variable_outside_the_picture_can_be_found(fit_of, banded, tmp_path):
    fit_of(banded(2000)).save(tmp_path)
    steps = """
        seen.drawn = all("#graph circle").length;
        let k = 1000;
        while (disc(`v${k}`)) k++;
        seen.k = k;
        type(`v${k}`);
        press("#details .row");
        seen.ring = texts("#graph circle").sort();
        press("#reset");
        seen.again = all("#graph circle").length;
    """
    seen = browse(tmp_path, steps)
    assert seen["drawn"] == seen["again"] == 600
    assert seen["ring"] == sorted(f"v{seen['k'] + step}" for step in (-1, 0, 1))


def test_a_sweeps_tables_sort_and_mark_jobs_that_fell_short(tmp_path, monkeypatch):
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
    steps = """
        seen.orders = [1, 2].map(() => {
            press("#results th:nth-child(2) button");
            return texts("#results td:first-child").join("");
        });
        seen.short = texts("#results .short a");
        seen.leaks = all("#leak").length;
    """
    assert browse(tmp_path, steps) == {"orders": ["2301", "0321"], "short": ["2"], "leaks": 0}
