// The mouse, fingers and keys on a picture. `onPick` gets a node's id, or null for the background,
// and `onMoved` gets a node that was put somewhere else.
function listenTo(picture, onPick, onMoved) {
  const { svg } = picture;
  const STEP = 40;
  const pointers = new Map();
  let gesture = null;
  const pointOf = ({ clientX, clientY }) => {
    const box = svg.getBoundingClientRect();
    return [clientX - box.x, clientY - box.y];
  };
  const grip = () => {
    const [one, other = one] = pointers.values();
    const gap = Math.hypot(one[0] - other[0], one[1] - other[1]);
    return { left: (one[0] + other[0]) / 2, top: (one[1] + other[1]) / 2, gap };
  };

  svg.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    if (event.isPrimary) pointers.clear();
    pointers.set(event.pointerId, pointOf(event));
    svg.setPointerCapture(event.pointerId);
    if (pointers.size > 1) return Object.assign(gesture, { held: null, hasMoved: true });
    const isFinger = event.pointerType === "touch";
    const node = picture.nodeAt(...pointOf(event), isFinger ? 14 : 4);
    // A finger holds only the chosen node. Otherwise a dense picture could not be swiped past.
    const held = isFinger && node?.id !== picture.centre ? null : node;
    gesture = { node, held, hasMoved: false, hadFocus: document.activeElement === svg };
  });
  svg.addEventListener("pointermove", (event) => {
    if (!pointers.has(event.pointerId)) return;
    const [before, start, point] = [grip(), pointers.get(event.pointerId), pointOf(event)];
    const [dx, dy] = [point[0] - start[0], point[1] - start[1]];
    if (!gesture.hasMoved) {
      const isSwipe = event.pointerType === "touch" && !gesture.held && Math.abs(dy) > Math.abs(dx);
      if (isSwipe || Math.hypot(dx, dy) <= 4) return;
      gesture.hasMoved = true;
    }
    pointers.set(event.pointerId, point);
    const after = grip();
    if (gesture.held) picture.shift(gesture.held, dx, dy);
    else picture.shift(picture.view, before.left - after.left, before.top - after.top);
    if (before.gap && after.gap) picture.zoom(after.gap / before.gap, after.left, after.top);
    picture.place();
  });
  for (const type of ["pointerup", "pointercancel"]) {
    svg.addEventListener(type, ({ pointerId }) => {
      if (pointers.delete(pointerId) && gesture.held && gesture.hasMoved) onMoved(gesture.held);
    });
  }
  // One finger scrolls the page. Two fingers, or one that holds a node, are the picture's.
  const keepTouch = (event) => {
    if (event.cancelable && (event.touches.length > 1 || gesture?.held)) event.preventDefault();
  };
  svg.addEventListener("touchmove", keepTouch, { passive: false });
  svg.addEventListener("click", () => {
    if (!gesture || gesture.hasMoved) return;
    // The first click on the background only gives the picture the wheel and the keys.
    if (gesture.node || gesture.hadFocus) onPick(gesture.node?.id ?? null);
  });

  const onWheel = (event) => {
    if (document.activeElement !== svg && !event.ctrlKey) return;
    event.preventDefault();
    picture.zoom(Math.exp((-event.deltaY * (event.deltaMode ? 30 : 1)) / 400), ...pointOf(event));
    picture.place();
  };
  svg.addEventListener("wheel", onWheel, { passive: false });

  svg.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const way = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[event.key];
    const node = event.shiftKey && picture.nodes.get(picture.centre);
    if (way && node) {
      picture.shift(node, ...way.map((sign) => (sign * STEP) / 4));
      onMoved(node);
    } else if (way) picture.shift(picture.view, ...way.map((sign) => sign * STEP));
    else if (factor) picture.zoom(factor);
    else if (event.key === "0") picture.frame([...picture.nodes.keys()]);
    else return;
    event.preventDefault();
    picture.place();
  });
}
