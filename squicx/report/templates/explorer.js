// Draws the state, and lets the controls change it.
const picture = new Picture(byId("graph"));
const PIXELS_PER_POINT = 4 / 3;
const THINNEST = 0.8;
// With more colours than this, the larger communities also have their numbers in the picture.
const FEW_COLOURS = 8;
const NUMBERED_FROM = 4;

const showsRing = () => state.variable !== null && !state.query && (state.isAround || !isDrawn(state.variable));
const ringOf = (id) => neighboursOf(id).filter(({ edge }) => !isHidden(edge)).slice(0, MAX_RING);
const nodeShape = (id, [x, y], size) => ({ id, x, y, size, name: data.names[id], label: labelOf(id), colour: colourOf(id) });
const edgeShape = (edge, width, opacity) =>
  ({ a: data.a[edge], b: data.b[edge], r: data.r[edge], width, opacity, isDashed: doubtful.has(edge) });
// A chosen variable's edges are on a scale of their own, on which even the weakest is plain.
const ownEdges = (neighbours) =>
  neighbours.map(({ edge }) => edgeShape(edge, 1.2 + 3.8 * Math.abs(data.r[edge] / data.r[neighbours[0].edge]), 0.85));

function drawRing(centre) {
  const neighbours = ringOf(centre);
  const ring = neighbours.map(({ id }, k) => {
    const angle = (2 * Math.PI * k) / neighbours.length + 0.5;
    return nodeShape(id, [1.35 * Math.sin(angle), Math.cos(angle)], 0.014);
  });
  picture.show([nodeShape(centre, [0, 0], 0.022), ...ring], ownEdges(neighbours), null, centre);
}

function numberCommunities(nodes) {
  const { levels = [] } = state.colouring;
  if (levels.length <= FEW_COLOURS) return;
  levels.forEach(({ number }, level) => {
    const ids = membersOf(level);
    if (number && (ids.length >= NUMBERED_FROM || nodes.length <= 100)) for (const id of ids) nodes[id].tag = number;
  });
}

function drawNetwork() {
  const { level, query } = state;
  const centre = query ? null : state.variable;
  const nodes = drawnIds.map((id) => nodeShape(id, state.moved[id] ?? data.points[id], data.sizes[id]));
  numberCommunities(nodes);
  const own = neighboursOf(centre).filter(({ id, edge }) => isDrawn(id) && !isHidden(edge));
  const others = data.drawn.flatMap((edge, k) => {
    if (isHidden(edge) || data.a[edge] === centre || data.b[edge] === centre) return [];
    const opacity = Math.max(data.opacities[k], doubtful.has(edge) ? 0.3 : 0);
    return [edgeShape(edge, Math.max(PIXELS_PER_POINT * data.widths[k], THINNEST), opacity)];
  });
  const lit = query ? matches(query)
    : centre !== null ? [centre, ...own.map(({ id }) => id)]
    : level !== null ? membersOf(level) : null;
  picture.show(nodes, [...ownEdges(own), ...others], lit, centre);
}

function limitText(k) {
  const { key, stops } = data.filters[k];
  return key === "frequency" ? written(stops[state.stops[k]], "share") : `${stops[state.stops[k]]}`;
}

const sliders = data.filters.map(({ key, phrase, stops }, k) => {
  const [label, output] = [element("label"), element("output")];
  const input = Object.assign(element("input"), { type: "range", id: `hide-${key}`, max: stops.length - 1 });
  label.append(element("span", `Hide edges ${phrase}`), input, output);
  byId("sliders").append(label);
  input.oninput = () => {
    state.stops[k] = input.valueAsNumber;
    draw();
  };
  input.onchange = () => record(false);
  return { input, output };
});

function draw() {
  if (showsRing()) drawRing(state.variable);
  else drawNetwork();
  drawPanel();
  sliders.forEach(({ input, output }, k) => {
    input.value = state.stops[k];
    output.textContent = input.ariaValueText = state.stops[k] ? limitText(k) : "off";
  });
  byId("colouring").selectedIndex = colourings.indexOf(state.colouring);
  const rules = data.filters.flatMap(({ phrase }, k) => (state.stops[k] ? [`${phrase} ${limitText(k)}`] : []));
  const hidden = data.drawn.filter(isHidden).length.toLocaleString("en");
  byId("hidden").textContent = rules.length
    ? `Hidden: ${hidden} of ${counted(data.drawn.length, "edge")}, ${rules.join(" or ")}.` : "";
}

// Draw a new selection from its top, and bring it into the picture.
function present(keepsView = false) {
  if (!state.query) byId("search").value = "";
  draw();
  byId("panel").scrollTop = 0;
  if (!keepsView) picture.frame([...(picture.lit && !state.query ? picture.lit : picture.nodes.keys())]);
}

// The control that was used may be gone with the old panel, so the new one's heading takes the focus.
function go(selection, isFromPicture = false) {
  const [wasRing, level] = [showsRing(), state.level];
  Object.assign(state, { variable: null, isAround: false, level: null, query: "" }, selection);
  present(isFromPicture && !wasRing && !showsRing());
  record(true);
  if (isFromPicture) return;
  const cameFrom = level !== null && byId("legend").querySelectorAll(".row")[level];
  (cameFrom || byId("panel").querySelector("h3") || byId("search")).focus({ preventScroll: !cameFrom });
  (cameFrom || byId("details").querySelector("h3"))?.scrollIntoView({ block: "nearest" });
}

function pictureKey() {
  const { heading, levels, form, low, high } = state.colouring;
  const MAX_ENTRIES = 24;
  const edges = [{ label: "positive", line: POSITIVE }, { label: "negative", line: NEGATIVE }];
  if (doubtful.size) edges.push({ label: data.doubt, line: MUTED, isDashed: true });
  const dots = levels
    ? levels.slice(0, MAX_ENTRIES).map(({ label, number, colour }) => ({ label: `${number ?? label}`, dot: colour }))
    : [0, 0.5, 1].map((share) => ({ label: written(low + share * (high - low), form), dot: shade(share) }));
  if (levels?.length > MAX_ENTRIES) dots.push({ label: `and ${levels.length - MAX_ENTRIES} more` });
  const remarks = [drawnIds.length < data.size && !showsRing() && byId("extent").textContent, byId("hidden").textContent];
  const phrases = (text) => text.match(/(\S+\s*){1,4}/g).map((label) => ({ label, isProse: true }));
  return [edges, dots.length ? [{ label: `${heading}:` }, ...dots] : [], ...remarks.filter(Boolean).map(phrases)];
}

listenTo(
  picture,
  (variable) => go({ variable }, true),
  ({ id, x, y }) => {
    if (showsRing()) return;
    state.moved[id] = [x, y];
    record(false);
  },
);
byId("colouring").append(...colourings.map(({ heading }) => element("option", heading)));
byId("colouring").onchange = ({ target }) => {
  Object.assign(state, { colouring: colourings[target.selectedIndex], level: null });
  present(true);
  record(false);
};
byId("search").oninput = ({ target }) => {
  const typed = target.value;
  state.query = typed.trim();
  present();
  if (target.value !== typed) target.value = typed;
};
byId("search").onkeydown = (event) => {
  const [best] = event.key === "Enter" && state.query ? matches(state.query) : [];
  if (best !== undefined) go({ variable: best });
};
byId("network").onkeydown = ({ key, target }) => {
  if (key === "Escape") go({}, !byId("panel").contains(target) && target !== byId("close"));
};
for (const [id, factor] of [["zoom-in", 1.5], ["zoom-out", 1 / 1.5]]) {
  byId(id).onclick = () => {
    picture.zoom(factor);
    picture.place();
  };
}
byId("close").onclick = () => go({});
byId("reset").onclick = () => {
  Object.assign(state, { moved: {}, stops: data.filters.map(() => 0) });
  go({}, true);
  picture.frame(drawnIds);
};
byId("save-svg").onclick = () => saveSvg(pictureFile(picture, pictureKey()));
byId("save-png").onclick = () => savePng(pictureFile(picture, pictureKey()));
for (const name of document.querySelectorAll(".name[data-id]")) {
  name.onclick = () => {
    go({ variable: Number(name.dataset.id) });
    byId("frame").scrollIntoView({ block: "start" });
  };
}
function revisit() {
  restore();
  present();
}
addEventListener("popstate", revisit);
revisit();
