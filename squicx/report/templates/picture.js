// Draws nodes {id, name, label, x, y, size, colour, tag} and edges {a, b, r, width, opacity, isDashed}
// in an SVG element. Its look is all in attributes, so a copy of it is a whole file. Names only
// ever go in as text.
const [INK, MUTED] = ["{{ colours.INK }}", "{{ colours.MUTED }}"];
const [POSITIVE, NEGATIVE] = ["{{ colours.POSITIVE }}", "{{ colours.NEGATIVE }}"];
const FONT = "Helvetica, Arial, sans-serif";
const ruler = document.createElement("canvas").getContext("2d");

function textWidth(text, size) {
  ruler.font = `${size}px ${FONT}`;
  return ruler.measureText(text).width;
}

function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, typeof value === "number" ? Math.round(100 * value) / 100 : value);
  }
  return element;
}

function addShape(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS(parent.namespaceURI, tag);
  element.textContent = text;
  return parent.appendChild(setAttributes(element, attributes));
}

class Picture {
  constructor(svg) {
    this.svg = svg;
    this.view = { x: 0, y: 0, width: 1, height: 1, zoom: 1 };
    this.measure();
    this.show([], []);
    new ResizeObserver(() => {
      // On paper the viewBox scales the picture as it was on the screen.
      if (matchMedia("print").matches) return;
      this.measure();
      this.place();
    }).observe(svg.parentElement);
  }

  measure() {
    ({ clientWidth: this.width, clientHeight: this.height } = this.svg.parentElement);
    this.svg.setAttribute("viewBox", `0 0 ${this.width} ${this.height}`);
  }

  // Nodes that are not among `lit` are dimmed. With a `centre`, so are all edges but its own.
  show(nodes, edges, lit = null, centre = null) {
    this.svg.replaceChildren();
    const lines = addShape(this.svg, "g");
    const discs = addShape(this.svg, "g", { stroke: "white" });
    const lettering = { "font-family": FONT, "text-anchor": "middle" };
    // Drawing programs do not know paint-order, so the names' halos are a layer of their own.
    const halo = { fill: "white", stroke: "white", "stroke-width": 3, "stroke-linejoin": "round" };
    this.halos = addShape(this.svg, "g", { ...lettering, ...halo, opacity: 0.85, "aria-hidden": true });
    this.labels = addShape(this.svg, "g", { ...lettering, fill: INK, class: "labels" });
    Object.assign(this, { lit: lit && new Set(lit), centre });
    this.nodes = new Map(nodes.map((node) => [node.id, node]));
    const isLit = (id) => !lit || this.lit.has(id);
    // The strongest edges are drawn last, on top.
    this.edges = [...edges].reverse();
    for (const edge of this.edges) {
      const { a, b, r, width, opacity, isDashed } = edge;
      const stays = centre === null ? isLit(a) && isLit(b) : a === centre || b === centre;
      edge.element = addShape(lines, "line", {
        class: `${r > 0 ? "positive" : "negative"}${stays ? "" : " dim"}`,
        stroke: r > 0 ? POSITIVE : NEGATIVE,
        "stroke-width": width,
        "stroke-opacity": stays ? opacity : edges.length > 100 ? 0.06 : 0.16,
        ...(isDashed && { "stroke-dasharray": `${3 + width} ${3 + width / 2}` }),
      });
    }
    for (const node of nodes) {
      node.element = addShape(discs, "circle", {
        fill: node.colour,
        ...(!isLit(node.id) && { class: "dim", opacity: 0.25 }),
        ...(node.id === centre && { class: "chosen", stroke: INK, "stroke-width": 2.5 }),
      });
      addShape(node.element, "title", {}, node.name);
    }
    this.place();
  }

  frame(ids) {
    const nodes = ids.map((id) => this.nodes.get(id)).filter(Boolean);
    const span = (key) => {
      const values = nodes.length ? nodes.map((node) => node[key]) : [0];
      const [low, high] = [Math.min(...values), Math.max(...values)];
      return [(low + high) / 2, Math.max(high - low, 0.6)];
    };
    const [[x, width], [y, height]] = [span("x"), span("y")];
    this.view = { x, y, width, height, zoom: 1 };
    this.place();
  }

  // A step in the layout as one on the screen, or back. An upright screen turns the wide layout.
  turned(dx, dy) {
    return this.height > this.width ? [dy, dx] : [dx, -dy];
  }

  // Pixels to a unit of the layout.
  get scale() {
    const [across, down] = this.turned(this.view.width, this.view.height).map(Math.abs);
    const margin = Math.min(90, 0.17 * this.width);
    const fit = Math.min((this.width - margin) / across, (this.height - 90) / down);
    return this.view.zoom * Math.max(fit, 1);
  }

  // Move a node or the view's middle by some pixels.
  shift(point, right, down) {
    const [dx, dy] = this.turned(right / this.scale, down / this.scale);
    point.x += dx;
    point.y += dy;
  }

  // Zoom, keeping the point at (left, top) where it is.
  zoom(factor, left = this.width / 2, top = this.height / 2) {
    const [right, down] = [left - this.width / 2, top - this.height / 2];
    this.shift(this.view, right, down);
    this.view.zoom = Math.min(Math.max(this.view.zoom * factor, 0.15), 60);
    this.shift(this.view, -right, -down);
  }

  // The nearest node whose rim is within `reach` pixels.
  nodeAt(left, top, reach) {
    let found = null;
    for (const node of this.nodes.values()) {
      const gap = Math.hypot(node.left - left, node.top - top) - node.radius;
      if (gap <= reach) [found, reach] = [node, gap];
    }
    return found;
  }

  place() {
    const scale = this.scale;
    for (const node of this.nodes.values()) {
      const [right, down] = this.turned(node.x - this.view.x, node.y - this.view.y);
      node.left = this.width / 2 + right * scale;
      node.top = this.height / 2 + down * scale;
      // Nodes grow more slowly than the gaps between them.
      node.radius = Math.min(2 * node.size * Math.min(scale, 4 * scale ** 0.75), 20);
      setAttributes(node.element, { cx: node.left, cy: node.top, r: node.radius });
    }
    for (const { a, b, element } of this.edges) {
      const [from, to] = [this.nodes.get(a), this.nodes.get(b)];
      setAttributes(element, { x1: from.left, y1: from.top, x2: to.left, y2: to.top });
    }
    this.placeLabels();
  }

  // Write the communities' numbers, and then as many names as there is room for, hubs first.
  placeLabels() {
    const visible = [...this.nodes.values()]
      .filter((node) => !this.lit || this.lit.has(node.id))
      .filter(({ left, top }) => left > 0 && left < this.width && top > 0 && top < this.height)
      .sort((one, other) => (other.id === this.centre) - (one.id === this.centre));
    const isCrowded = visible.length > 120;
    const size = visible.length <= 30 && this.width > 500 ? 14 : isCrowded ? 11 : 12;
    const taken = [];
    const isFree = ({ x, y, half }, gap) =>
      taken.every((box) => Math.abs(box.x - x) > box.half + half + gap || Math.abs(box.y - y) > size + gap);
    const coversNode = ({ x, y, half }) =>
      visible.some(({ left, top, radius }) => Math.abs(left - x) < half + radius && Math.abs(top - y) < size / 2 + radius);
    this.labels.replaceChildren();
    const write = (box, text, look = {}) => {
      taken.push(box);
      addShape(this.labels, "text", { x: box.x, y: box.y + 0.35 * size, "font-size": size, ...look }, text);
    };
    const tags = new Set();
    for (const { left, top, radius, tag } of this.lit ? [] : visible) {
      // A number would hide a small node, so there it goes above.
      const box = { x: left, y: radius < 5 ? top - radius - 7 : top, half: 10 };
      if (!tag || tags.has(tag) || !isFree(box, 1)) continue;
      tags.add(tag);
      write(box, tag, { class: "tag", "font-size": this.width > 500 ? 14 : 11, "font-weight": "bold" });
    }
    for (const { left, top, radius, label } of visible) {
      const half = textWidth(label, size) / 2;
      const [up, aside] = [radius + size / 2 + 2, radius + half + 3];
      const steps = isCrowded ? [[0, -up - 6]] : [[0, -up], [0, up], [aside, 0], [-aside, 0]];
      const free = steps
        .map(([dx, dy]) => ({ x: Math.min(Math.max(left + dx, half + 3), this.width - half - 3), y: top + dy, half }))
        .filter((box) => isFree(box, isCrowded ? 26 : 1));
      if (free.length) write(free.find((box) => !coversNode(box)) ?? free[0], label);
    }
    this.halos.replaceChildren(...this.labels.cloneNode(true).children);
  }
}
