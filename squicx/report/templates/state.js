// The data, and what the reader has asked to see. That is kept in the address, for Back and reload.
// A variable is an id, and the first `data.points.length` are in the picture. An edge is its place.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const UNGROUPED = "{{ colours.UNGROUPED }}";
const drawnIds = data.points.map((_, id) => id);
const doubtful = new Set(data.doubtful);
const edgeColumns = new Map(data.columns.map((column) => [column.key, column]));
const isDrawn = (id) => id < drawnIds.length;
const labelOf = (id) => data.labels[id] ?? data.names[id];

function shading({ key, heading, form, values }) {
  const known = values.slice(0, drawnIds.length).filter((value) => value !== null);
  return { key: `measure:${key}`, heading, form, values, low: Math.min(...known), high: Math.max(...known) };
}

function shade(share) {
  const [pale, deep] = [[240, 217, 160], [62, 28, 112]];
  const depth = Math.min(Math.max(share, 0), 1);
  return `rgb(${pale.map((part, k) => Math.round(part + depth * (deep[k] - part))).join(",")})`;
}

// One has either `levels` and each variable's code, or `values` from `low` to `high`.
const colourings = [
  ...data.colourings,
  ...data.measures.filter(({ key }) => key !== "community").map(shading).filter(({ low, high }) => low < high),
];

const state = {
  colouring: colourings[0],
  variable: null,
  isAround: false,
  level: null,
  query: "",
  stops: data.filters.map(() => 0),
  moved: {},
};

function colourOf(id) {
  const { levels, codes, values, low, high } = state.colouring;
  if (levels) return levels[codes[id]]?.colour ?? UNGROUPED;
  return typeof values[id] === "number" ? shade((values[id] - low) / (high - low)) : UNGROUPED;
}

function isHidden(edge) {
  return data.filters.some(({ key, side, stops }, k) => {
    const value = key === "r" ? Math.abs(data.r[edge]) : edgeColumns.get(key).values[edge];
    return state.stops[k] > 0 && value !== null && side * value < side * stops[state.stops[k]];
  });
}

function neighboursOf(id) {
  const { a, b } = data;
  const found = [];
  for (let edge = 0; edge < a.length; edge++) {
    if (a[edge] === id || b[edge] === id) found.push({ id: a[edge] + b[edge] - id, edge });
  }
  return found;
}

const membersOf = (level) => drawnIds.filter((id) => state.colouring.codes[id] === level);

// Whole names first, then those that start with the query, then the rest.
const lowerNames = data.names.map((name) => name.toLowerCase());
function matches(query) {
  const wanted = query.toLowerCase();
  const rank = (id) => (data.names[id] !== query) + (lowerNames[id] !== wanted) + !lowerNames[id].startsWith(wanted);
  return lowerNames.flatMap((name, id) => (name.includes(wanted) ? [id] : [])).sort((a, b) => rank(a) - rank(b));
}

// A step is something that Back returns from.
function record(isStep) {
  const parts = new URLSearchParams();
  if (state.variable !== null) parts.set("variable", data.names[state.variable]);
  if (state.isAround) parts.set("around", 1);
  if (state.level !== null) parts.set("set", state.level + 1);
  if (state.colouring !== colourings[0]) parts.set("colour", state.colouring.key);
  data.filters.forEach(({ key, stops }, k) => state.stops[k] && parts.set(key, stops[state.stops[k]]));
  const isNew = isStep && `${parts}` !== location.hash.slice(1);
  try {
    history[isNew ? "pushState" : "replaceState"]({ layout, moved: state.moved }, "", `#${parts}`);
  } catch {
    // A sandboxed frame, such as a notebook's, has no history.
  }
}

function restore() {
  const parts = new URLSearchParams(location.hash.slice(1));
  const [id, level] = [data.names.indexOf(parts.get("variable")), parts.get("set") - 1];
  state.colouring = colourings.find(({ key }) => key === parts.get("colour")) ?? colourings[0];
  state.variable = id < 0 ? null : id;
  state.isAround = parts.has("around");
  state.level = state.colouring.levels?.[level] ? level : null;
  state.query = "";
  state.stops = data.filters.map(({ key, stops }) => Math.max(stops.indexOf(Number(parts.get(key) ?? NaN)), 0));
}

// A run that wrote over this page has another layout, to which the dragged places do not belong.
const layout = data.points.slice(0, 20).join();
if (history.state?.layout === layout) state.moved = history.state.moved;
