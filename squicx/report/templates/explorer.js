// The search box and the side panel. The first `data.points.length` variables are in the picture.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const picture = new Picture(byId("graph"), (id) => (id === null ? clear() : choose(id)));
const drawnIds = data.points.map((_, id) => id);
const lowerNames = data.names.map((name) => name.toLowerCase());
const MAX_MATCHES = 50;
const MAX_RING = 40;
let showsOverview = false;

const counted = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
const signed = (r) => (r > 0 ? "+" : "\u2212") + Math.abs(r).toFixed(3);
const coloursByGroup = () => byId("colouring")?.value === "group";
const colourOf = (id) =>
  (coloursByGroup() ? data.groupColours : data.communityColours)[id] ?? "{{ colours.UNGROUPED }}";

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function variableRow(id, note) {
  const row = element("button", "", "row");
  row.append(element("i"), element("span", data.names[id]), element("small", note));
  row.firstChild.style.background = colourOf(id);
  row.title = data.names[id];
  row.onclick = () => choose(id, true);
  return row;
}

function showDetails(...children) {
  byId("details").replaceChildren(...children);
  byId("details").hidden = !children.length;
  byId("overview").hidden = children.length > 0;
}

function neighboursOf(id, { a, b, r } = data.edges) {
  const found = [];
  for (let k = 0; k < a.length; k++) {
    if (a[k] === id || b[k] === id) found.push({ id: a[k] + b[k] - id, r: r[k] });
  }
  return found;
}

function drawOverview() {
  if (showsOverview) return;
  const { a, b, r } = data.drawn;
  picture.show(
    data.points.map(([x, y], id) => ({ id, x, y, name: data.names[id], size: data.sizes[id], colour: colourOf(id) })),
    a.map((_, k) => ({ a: a[k], b: b[k], r: r[k], width: data.widths[k], opacity: data.opacities[k] })),
  );
  showsOverview = true;
}

// A variable that the picture leaves out is drawn with its neighbours in a ring around it.
function drawRing(centre, neighbours) {
  const node = (id, x, y, size) => ({ id, x, y, size, name: data.names[id], colour: colourOf(id) });
  const ring = neighbours.map(({ id }, k) => {
    const angle = (2 * Math.PI * k) / neighbours.length + 0.5;
    return node(id, 1.35 * Math.sin(angle), Math.cos(angle), 0.014);
  });
  picture.show(
    [node(centre, 0, 0, 0.022), ...ring],
    neighbours.map(({ id, r }) => ({ a: centre, b: id, r, width: 0.5 + 2.5 * Math.abs(r / neighbours[0].r), opacity: 1 })),
  );
  showsOverview = false;
}

function choose(id, moveThere = false) {
  const isDrawn = id < drawnIds.length;
  const known = [...neighboursOf(id), ...neighboursOf(id, data.drawn)];
  const neighbours = [...new Map(known.map((other) => [other.id, other])).values()];
  const ids = [id, ...neighbours.map((other) => other.id)];
  const wasOverview = showsOverview;
  if (isDrawn) drawOverview();
  else drawRing(id, neighbours.slice(0, MAX_RING));
  picture.highlight(ids, id);
  if (moveThere || !wasOverview) picture.frame(ids);
  else picture.place();

  const degree = data.degrees[id];
  const facts = [
    data.groups[id] && `${data.groups[id]}.`,
    degree ? `${counted(degree, "neighbour")}, by partial correlation.` : "It has no edges.",
    neighbours.length < degree && `This page holds ${neighbours.length} of them; edges.csv has all.`,
    !isDrawn && "It is outside the main picture, to which Reset returns.",
  ];
  showDetails(
    element("h3", data.names[id]),
    element("p", facts.filter(Boolean).join(" "), "caption"),
    ...neighbours.map((other) => variableRow(other.id, signed(other.r))),
  );
}

function showSet(title, ids) {
  drawOverview();
  picture.highlight(ids);
  picture.frame(ids);
  showDetails(
    element("h3", title),
    element("p", `${counted(ids.length, "variable")} in the picture, with their numbers of edges.`, "caption"),
    ...ids.map((id) => variableRow(id, data.degrees[id])),
  );
}

function clear() {
  byId("search").value = "";
  drawOverview();
  picture.highlight(null);
  picture.place();
  showDetails();
}

function reset() {
  clear();
  picture.frame(drawnIds);
}

// Whole names first, then those that start with the query, then the rest.
function matches(query) {
  const wanted = query.toLowerCase();
  const rank = (id) => (data.names[id] !== query) + (lowerNames[id] !== wanted) + !lowerNames[id].startsWith(wanted);
  return lowerNames.flatMap((name, id) => (name.includes(wanted) ? [id] : [])).sort((a, b) => rank(a) - rank(b));
}

function search() {
  const query = byId("search").value.trim();
  if (!byId("search").value) return reset();
  const found = matches(query);
  drawOverview();
  picture.highlight(found);
  picture.frame(drawnIds);
  const count = found.length ? `${counted(found.length, "variable")} found` : "No name matches";
  showDetails(
    element("p", count + (found.length > MAX_MATCHES ? `; the first ${MAX_MATCHES}:` : "."), "caption"),
    ...found.slice(0, MAX_MATCHES).map((id) => variableRow(id, counted(data.degrees[id], "edge"))),
  );
}

byId("search").oninput = search;
byId("search").onkeydown = ({ key, target }) => {
  const [best] = key === "Enter" ? matches(target.value.trim()) : [];
  if (best !== undefined) choose(best, true);
};
addEventListener("keydown", ({ key }) => key === "Escape" && reset());
byId("zoom-in").onclick = () => picture.zoom(1.5);
byId("zoom-out").onclick = () => picture.zoom(1 / 1.5);
byId("reset").onclick = reset;
byId("colouring")?.addEventListener("change", () => {
  byId("groups").hidden = !coloursByGroup();
  byId("communities").hidden = coloursByGroup();
  showsOverview = false;
  reset();
});
for (const row of document.querySelectorAll("[data-community]")) {
  const number = Number(row.dataset.community);
  row.onclick = () => showSet(`Community ${number + 1}`, drawnIds.filter((id) => data.community[id] === number));
}
for (const row of document.querySelectorAll("[data-group]")) {
  const [label] = data.legend[row.dataset.group];
  row.onclick = () => showSet(label, drawnIds.filter((id) => data.groups[id] === label));
}
for (const name of document.querySelectorAll(".name")) {
  name.onclick = () => {
    const id = data.names.indexOf(name.textContent);
    if (id >= 0) choose(id, true);
    byId("network").scrollIntoView({ behavior: "smooth" });
  };
}
reset();
