// The picture as a file, over its key. An entry is a `label`, with the colour of a `dot` or a `line`.
// Prose comes as a few words at a time, so that it wraps.
function pictureFile(picture, keyLines) {
  const { width, height } = picture;
  const svg = document.createElementNS(picture.svg.namespaceURI, "svg");
  addShape(svg, "rect", { width: "100%", height: "100%", fill: "white" });
  addShape(svg, "svg", { width, height }).append(...picture.svg.cloneNode(true).children);
  const key = addShape(svg, "g", { "font-family": FONT, "font-size": 12, fill: MUTED });
  let y = height - 4;
  for (const entries of keyLines) {
    let x = Infinity;
    for (const { label, dot, line, isDashed, isProse } of entries) {
      const indent = line ? 26 : dot ? 15 : 0;
      const length = indent + textWidth(label, 12);
      if (x + length > width - 12) [x, y] = [12, y + 20];
      if (dot) addShape(key, "circle", { cx: x + 5, cy: y - 4, r: 5, fill: dot });
      const look = { stroke: line, "stroke-width": 2, ...(isDashed && { "stroke-dasharray": "5 3" }) };
      if (line) addShape(key, "path", { d: `M${x} ${y - 4}h21`, ...look });
      addShape(key, "text", { x: x + indent, y }, label);
      x += length + (isProse ? 0 : 16);
    }
  }
  setAttributes(svg, { width, height: y + 12, viewBox: `0 0 ${width} ${y + 12}` });
  // XML cannot hold these characters, which a name may have.
  return new XMLSerializer().serializeToString(svg).replace(/[\0-\x08\v\f\x0e-\x1f\ufffe\uffff\p{Cs}]/gu, "\ufffd");
}

function download(blob, name) {
  const href = URL.createObjectURL(blob);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

const saveSvg = (text) => download(new Blob([text], { type: "image/svg+xml" }), "network.svg");

async function savePng(text) {
  // Eight inches at 300 dots each.
  const PIXELS = 2400;
  const image = Object.assign(new Image(), { src: `data:image/svg+xml,${encodeURIComponent(text)}` });
  await image.decode();
  const size = { width: PIXELS, height: Math.round((PIXELS * image.height) / image.width) };
  const canvas = Object.assign(document.createElement("canvas"), size);
  canvas.getContext("2d").drawImage(image, 0, 0, size.width, size.height);
  canvas.toBlob((blob) => download(blob, "network.png"));
}
