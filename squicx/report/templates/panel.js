// The side panel: the legend, a set's members, the names found, or a variable and its neighbours.
const MAX_MATCHES = 50;
const MAX_RING = 60;

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

const button = (text, className, onclick) => Object.assign(element("button", text, className), { onclick });
const caption = (...sentences) => element("p", sentences.filter(Boolean).join(" "), "caption");
const heading = (text) => Object.assign(element("h3", text), { tabIndex: -1 });
const levelName = ({ label, number }) => (number ? `Community ${number}` : label);

function row(colour, label, note, onclick) {
  const made = button("", "row", onclick);
  made.append(element("i"), element("span", label), element("small", note));
  made.firstChild.style.background = colour;
  return made;
}

function variableRow(id, note) {
  const made = row(colourOf(id), labelOf(id), note, () => go({ variable: id }));
  return Object.assign(made, { title: data.names[id] });
}

function edgeFacts(edge) {
  const text = ({ values, form }) => written(values[edge], form);
  const [lower, upper] = ["lower", "upper"].map((key) => edgeColumns.get(key));
  return data.columns.filter(text).flatMap((column) => {
    if (column === lower && upper) return [`interval ${text(lower)} to ${text(upper)}`];
    return column === upper && lower ? [] : [`${column.heading.toLowerCase()} ${text(column)}`];
  });
}

function neighbourRow({ id, edge }, isOutside) {
  const made = variableRow(id, written(data.r[edge], "signed"));
  const facts = [...edgeFacts(edge), isOutside && "not in the picture", isHidden(edge) && "hidden"].filter(Boolean);
  if (facts.length) made.append(element("em", facts.map((fact) => fact.replaceAll(" ", "\xa0")).join(", ")));
  made.classList.toggle("doubtful", doubtful.has(edge));
  made.classList.toggle("absent", isOutside || isHidden(edge));
  return made;
}

function factList(id) {
  const list = element("dl");
  const texts = data.texts.map(([name, values]) => [name, values[id]]);
  const numbers = data.measures
    .filter(({ key, values }) => key !== "degree" && (key !== "community" || values[id]))
    .map(({ heading, form, values }) => [heading, written(values[id], form)]);
  for (const [name, text] of [...texts, ...numbers]) if (text) list.append(element("dt", name), element("dd", text));
  return list;
}

function variablePanel(id) {
  const [neighbours, degree] = [neighboursOf(id), data.degrees[id]];
  const isRing = state.isAround || !isDrawn(id);
  const ring = new Set(ringOf(id).map((other) => other.id));
  const isOutside = (other) => (isRing ? !ring.has(other.id) && !isHidden(other.edge) : !isDrawn(other.id));
  const count = (test) => neighbours.filter(test).length;
  const [outside, unsure, hidden] = [isOutside, ({ edge }) => doubtful.has(edge), ({ edge }) => isHidden(edge)].map(count);
  const offer = state.isAround ? "Show it in the network" : "Draw its neighbours around it";
  return [
    heading(data.names[id]),
    caption(
      degree ? `${counted(degree, "neighbour")}, by partial correlation.` : "It has no edges.",
      neighbours.length < degree && `This page holds ${neighbours.length} of them; edges.csv has all.`,
      unsure && `${counted(unsure, "edge")} ${data.doubt}.`,
      outside && `The picture leaves out ${outside} of the neighbours.`,
      hidden && `The sliders hide ${hidden}.`,
      !isDrawn(id) && "It is outside the main picture.",
    ),
    isDrawn(id) && (outside || isRing) ? button(offer, "link around", () => go({ variable: id, isAround: !isRing })) : "",
    ...neighbours.map((other) => neighbourRow(other, isOutside(other))),
    factList(id),
  ];
}

function setPanel(level) {
  const ids = membersOf(level);
  return [
    heading(levelName(state.colouring.levels[level])),
    caption(`${counted(ids.length, "variable")} in the picture, with their numbers of edges.`),
    ...ids.map((id) => variableRow(id, data.degrees[id])),
  ];
}

function searchPanel(found) {
  const count = found.length ? `${counted(found.length, "variable")} found` : "No name matches";
  return [
    caption(count + (found.length > MAX_MATCHES ? `; the first ${MAX_MATCHES}:` : ".")),
    ...found.slice(0, MAX_MATCHES).map((id) => variableRow(id, counted(data.degrees[id], "edge"))),
  ];
}

function legendPanel() {
  const { key, heading: title, levels, codes, values, form, low, high } = state.colouring;
  if (!levels) {
    const scale = element("p", "", "scale");
    scale.append(element("span", written(low, form)), element("i"), element("span", written(high, form)));
    scale.children[1].style.background = `linear-gradient(90deg, ${shade(0)}, ${shade(1)})`;
    const ranked = drawnIds.filter((id) => values[id] !== null).sort((a, b) => values[b] - values[a]);
    return [heading(title), scale, ...ranked.slice(0, MAX_MATCHES).map((id) => variableRow(id, written(values[id], form)))];
  }
  if (!levels.length) return [];
  const rows = levels.map(({ label, number, colour }, level) => {
    const made = row(colour, label, membersOf(level).length, () => go({ level }));
    if (number) made.firstChild.after(element("b", number));
    return Object.assign(made, { title: label });
  });
  const others = drawnIds.filter((id) => codes[id] < 0).length;
  if (key !== "community") return [heading(title), ...rows, caption(others && `Grey: ${counted(others, "other variable")}.`)];
  const count = levels.length > 1 ? `${levels.length} communities` : "1 community";
  return [heading(count), caption("Tightly linked sets, by the Louvain method, with their hubs and sizes in this picture."), ...rows];
}

function drawPanel() {
  const { variable, level, query } = state;
  const details = query ? searchPanel(matches(query))
    : variable !== null ? variablePanel(variable)
    : level !== null ? setPanel(level) : [];
  byId("details").replaceChildren(...details);
  byId("legend").replaceChildren(...(details.length ? [] : legendPanel()));
  byId("details").hidden = byId("close").hidden = !details.length;
  byId("legend").hidden = details.length > 0;
}
