// Draws nodes {id, name, x, y, size, colour} and edges {a, b, r, width, opacity} in an SVG element,
// with zoom and pan. Names only ever go in as text.
class Picture {
  constructor(svg, onPick) {
    this.svg = svg;
    this.onPick = onPick;
    this.ruler = document.createElement("canvas").getContext("2d");
    this.show([], []);
    this.listen();
    new ResizeObserver(() => this.place()).observe(svg);
  }

  add(parent, tag, attributes = {}) {
    const element = document.createElementNS(this.svg.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    return parent.appendChild(element);
  }

  show(nodes, edges) {
    this.svg.replaceChildren();
    const [lines, discs, labels] = [0, 1, 2].map(() => this.add(this.svg, "g"));
    this.labels = labels;
    this.nodes = new Map(nodes.map((node) => [node.id, { ...node }]));
    // The strongest edges are drawn last, on top.
    this.edges = edges.map((edge) => ({ ...edge })).reverse();
    for (const edge of this.edges) {
      edge.element = this.add(lines, "line", {
        class: edge.r > 0 ? "positive" : "negative",
        "stroke-width": `${edge.width}pt`,
        "stroke-opacity": edge.opacity,
      });
    }
    for (const node of this.nodes.values()) {
      node.element = this.add(discs, "circle", { fill: node.colour, "data-id": node.id });
      this.add(node.element, "title").textContent = node.name;
    }
    this.highlight(null);
    this.frame([...this.nodes.keys()]);
  }

  // Dim all but `ids`. With a `centre`, only its own edges stay lit.
  highlight(ids, centre = null) {
    this.lit = ids && new Set(ids);
    this.centre = centre;
    for (const node of this.nodes.values()) {
      node.element.classList.toggle("dim", ids !== null && !this.lit.has(node.id));
      node.element.classList.toggle("chosen", node.id === centre);
    }
    for (const { a, b, element } of this.edges) {
      const isOwn = a === centre || b === centre;
      const stays = !ids || isOwn || (centre === null && this.lit.has(a) && this.lit.has(b));
      element.classList.toggle("dim", !stays);
      element.classList.toggle("lit", isOwn);
    }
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

  // Pixels to a unit of the layout.
  get scale() {
    const { width, height, zoom } = this.view;
    const fit = Math.min((this.svg.clientWidth - 90) / width, (this.svg.clientHeight - 90) / height);
    return zoom * Math.max(fit, 1);
  }

  // Zoom, keeping the point that is (dx, dy) pixels from the middle where it is.
  zoom(factor, dx = 0, dy = 0) {
    const before = this.scale;
    this.view.zoom = Math.min(Math.max(this.view.zoom * factor, 0.15), 60);
    this.view.x += dx / before - dx / this.scale;
    this.view.y -= dy / before - dy / this.scale;
    this.place();
  }

  place() {
    const { clientWidth: width, clientHeight: height } = this.svg;
    const scale = this.scale;
    for (const node of this.nodes.values()) {
      node.left = width / 2 + (node.x - this.view.x) * scale;
      node.top = height / 2 - (node.y - this.view.y) * scale;
      // Nodes grow more slowly than the gaps between them.
      node.radius = Math.min(2 * node.size * Math.min(scale, 4 * scale ** 0.75), 20);
      node.element.setAttribute("cx", node.left);
      node.element.setAttribute("cy", node.top);
      node.element.setAttribute("r", node.radius);
    }
    for (const { a, b, element } of this.edges) {
      const [from, to] = [this.nodes.get(a), this.nodes.get(b)];
      element.setAttribute("x1", from.left);
      element.setAttribute("y1", from.top);
      element.setAttribute("x2", to.left);
      element.setAttribute("y2", to.top);
    }
    this.placeLabels(width, height);
  }

  // Name as many nodes as there is room for, hubs first.
  placeLabels(width, height) {
    const visible = [...this.nodes.values()]
      .filter((node) => !this.lit || this.lit.has(node.id))
      .filter(({ left, top }) => left > 0 && left < width && top > 0 && top < height)
      .sort((one, other) => (other.id === this.centre) - (one.id === this.centre));
    const size = visible.length <= 30 ? 14 : 11;
    const gap = visible.length <= 120 ? 1 : 26;
    this.ruler.font = `${size}px ${getComputedStyle(this.svg).fontFamily}`;
    this.labels.replaceChildren();
    const taken = [];
    for (const node of visible) {
      const text = node.name.length > 28 ? `${node.name.slice(0, 27)}…` : node.name;
      const half = this.ruler.measureText(text).width / 2;
      const x = Math.min(Math.max(node.left, half + 3), width - half - 3);
      const isFree = (y) =>
        taken.every((box) => Math.abs(box.x - x) > box.half + half + gap || Math.abs(box.y - y) > size + gap);
      const above = node.top - node.radius - 4;
      const y = (gap > 1 ? [above] : [above, node.top + node.radius + size]).find(isFree);
      if (y === undefined) continue;
      taken.push({ x, y, half });
      this.add(this.labels, "text", { x, y, "font-size": size }).textContent = text;
    }
  }

  listen() {
    const svg = this.svg;
    let drag = null;
    svg.tabIndex = 0;
    svg.addEventListener("pointerdown", (event) => {
      drag = { x: event.clientX, y: event.clientY, view: { ...this.view } };
      this.dragged = false;
    });
    addEventListener("pointermove", (event) => {
      if (!drag) return;
      const [dx, dy] = [event.clientX - drag.x, event.clientY - drag.y];
      this.dragged ||= Math.hypot(dx, dy) > 4;
      if (!this.dragged) return;
      this.view.x = drag.view.x - dx / this.scale;
      this.view.y = drag.view.y + dy / this.scale;
      this.place();
    });
    for (const type of ["pointerup", "pointercancel"]) addEventListener(type, () => (drag = null));
    svg.addEventListener("click", ({ target }) => {
      if (!this.dragged) this.onPick(target.dataset.id ? Number(target.dataset.id) : null);
    });
    const onWheel = (event) => {
      // Until the picture is clicked, the wheel scrolls the page.
      if (document.activeElement !== svg && !event.ctrlKey) return;
      event.preventDefault();
      const box = svg.getBoundingClientRect();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
      const [dx, dy] = [event.clientX - box.x - box.width / 2, event.clientY - box.y - box.height / 2];
      this.zoom(Math.exp(-pixels / 400), dx, dy);
    };
    svg.addEventListener("wheel", onWheel, { passive: false });
  }
}
