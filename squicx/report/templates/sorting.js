// A click on a heading sorts by that column, and a second one reverses it. Empty cells stay last.
function sortKey(cell) {
  if (!cell || cell.dataset.order === "none") return "";
  return cell.dataset.order ? Number(cell.dataset.order) : cell.textContent.trim();
}

function compareKeys(a, b) {
  if (typeof a !== typeof b) return typeof a === "number" ? -1 : 1;
  return typeof a === "number" ? a - b : a.localeCompare(b, undefined, { numeric: true });
}

for (const table of document.querySelectorAll("table.sortable")) {
  const headings = [...table.tHead.rows[0].cells];
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of headings) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const keyed = [...table.tBodies[0].rows].map((row) => [sortKey(row.cells[column]), row]);
    keyed.sort(([a], [b]) => (a === "") - (b === "") || sign * compareKeys(a, b));
    table.tBodies[0].append(...keyed.map(([, row]) => row));
  }));
}
