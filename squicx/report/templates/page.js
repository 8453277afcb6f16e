// What every page can do: sort and unfold a table, copy a command, and fit its tables on paper.
{
  // A click on a heading sorts by that column, and a second one reverses it. Empty cells stay last.
  const sortKey = (cell) => {
    if (!cell || cell.dataset.order === "none") return "";
    return cell.dataset.order ? Number(cell.dataset.order) : cell.textContent.trim();
  };
  const compareKeys = (a, b) => {
    if (typeof a !== typeof b) return typeof a === "number" ? -1 : 1;
    return typeof a === "number" ? a - b : a.localeCompare(b, undefined, { numeric: true });
  };
  for (const table of document.querySelectorAll("table.sortable")) {
    const headings = [...table.tHead.rows[0].cells];
    headings.forEach((heading, column) => heading.addEventListener("click", () => {
      const before = heading.getAttribute("aria-sort");
      const descends = before ? before === "ascending" : "largestFirst" in heading.dataset;
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", descends ? "descending" : "ascending");
      const keyed = [...table.tBodies[0].rows].map((row) => [sortKey(row.cells[column]), row]);
      keyed.sort(([a], [b]) => (a === "") - (b === "") || (descends ? -1 : 1) * compareKeys(a, b));
      table.tBodies[0].append(...keyed.map(([, row]) => row));
    }));
  }

  for (const button of document.querySelectorAll(".unfold")) {
    const [table, offer] = [button.closest("section").querySelector("table"), button.textContent];
    table.classList.add("folded");
    button.hidden = false;
    button.onclick = () => {
      const isFolded = table.classList.toggle("folded");
      button.textContent = isFolded ? offer : "Show fewer";
      button.setAttribute("aria-expanded", !isFolded);
      if (isFolded) button.scrollIntoView({ block: "nearest" });
    };
  }

  for (const button of document.querySelectorAll(".copy")) {
    const source = button.closest(".copyable").querySelector("pre");
    button.hidden = false;
    button.onclick = async () => {
      // A page that is served without https has no clipboard object.
      getSelection().selectAllChildren(source);
      const isCopied = document.execCommand("copy")
        || await navigator.clipboard?.writeText(source.textContent).then(() => true, () => false);
      button.textContent = isCopied ? "Copied" : "Press Ctrl+C";
      setTimeout(() => (button.textContent = "Copy"), 2000);
    };
  }

  // The pixels across A4 within the margins, less some for rounding. Letter is wider.
  const PAPER_WIDTH = 670;
  addEventListener("beforeprint", () => {
    for (const table of document.querySelectorAll(".scroll table")) {
      table.classList.add("measured");
      table.style.setProperty("--shrink", Math.min(PAPER_WIDTH / table.offsetWidth, 1));
      table.classList.remove("measured");
    }
  });
}
