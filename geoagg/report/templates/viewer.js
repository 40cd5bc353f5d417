// The maps to explore: one by unit and one by cell, which share a view and a pointer.
// Places are in cells, from the frame's top left corner. report/viewer.py packs the data.

const $ = (selector, within = document) => within.querySelector(selector);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

const data = JSON.parse($("#map-data").textContent);
const { frame, step } = data;
const blocks = { rows: Math.ceil(frame.rows / step), columns: Math.ceil(frame.columns / step) };
const viewer = $(".viewer");
const controls = $("form", viewer).elements;
const [unitFigure, cellFigure] = viewer.querySelectorAll("figure");
const figures = [unitFigure, cellFigure];
const isInNotebook = Boolean($(".in-notebook"));

// Unpacking

async function inflate(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate")));
}

const unpackJson = async (text) => (await inflate(text)).json();

// Numbers of three significant digits, from 1.00e-15 up, are stored by their rank.
const MAGNITUDES = Float64Array.from(
  { length: 2 ** 15 },
  (_, rank) => rank && Number(`${100 + ((rank - 1) % 900)}e${Math.floor((rank - 1) / 900) - 17}`),
);

async function unpackNumbers(text) {
  const bytes = new Uint8Array(await (await inflate(text)).arrayBuffer());
  const numbers = new Float32Array(bytes.length / 2);
  for (let i = 0, rank = 0; i < numbers.length; i++) {
    rank = ((rank + bytes[i] + 256 * bytes[numbers.length + i] - 128) << 16) >> 16;
    numbers[i] = Math.sign(rank) * (MAGNITUDES[Math.abs(rank)] ?? NaN);
  }
  return numbers;
}

function unpackUnit([label, rings]) {
  const path = new Path2D();
  const box = { left: Infinity, top: Infinity, right: -Infinity, bottom: -Infinity };
  for (const steps of rings) {
    for (let i = 0, x = 0, y = 0; i < steps.length; i += 2) {
      x += steps[i] * data.lattice;
      y += steps[i + 1] * data.lattice;
      if (i === 0) path.moveTo(x, y);
      else path.lineTo(x, y);
      box.left = Math.min(box.left, x);
      box.right = Math.max(box.right, x);
      box.top = Math.min(box.top, y);
      box.bottom = Math.max(box.bottom, y);
    }
    path.closePath();
  }
  return { label, path, box };
}

async function unpackPanel({ byUnit, byCell, reasons }) {
  const unpack = (maps) =>
    Promise.all(maps.map(async (map) => ({ ...map, values: await unpackNumbers(map.values) })));
  return {
    byUnit: await unpack(byUnit),
    byCell: await unpack(byCell),
    reasons: await unpackJson(reasons),
  };
}

// What is shown

const units = (await unpackJson(data.units)).map(unpackUnit);
const HOME = { x: frame.columns / 2, y: frame.rows / 2, zoom: 1 };
const MOST_ZOOM = Math.max(blocks.columns / 4, blocks.rows / 4, 8);
let view = HOME; // the place at the centre, and how much closer than the whole frame
let pointer = null; // a place
let panel, unitFills, cellImage;

async function choose() {
  const chosen = () =>
    controls.class.selectedIndex * controls.year.length + controls.year.selectedIndex;
  const index = chosen();
  const unpacked = await unpackPanel(data.panels[index]);
  if (index !== chosen()) return; // a later choice has overtaken this one
  panel = unpacked;

  const parts = viewer.querySelectorAll("template")[index].content.cloneNode(true);
  const [unitChoice, cellChoice] = figures.map((figure) => $("select", figure).selectedIndex);
  $(".legend", unitFigure).replaceWith($(".by-unit", parts).children[unitChoice]);
  $(".legend", cellFigure).replaceWith($(".by-cell", parts).children[cellChoice]);
  $(".keys", viewer).replaceWith($(".keys", parts));
  unitFills = fillsOf(panel.byUnit[unitChoice]);
  cellImage = imageOf(panel.byCell[cellChoice]);
  draw();
}

function colouring({ palette, ends, isLog }) {
  const colours = data.palettes[palette];
  const scaled = isLog ? Math.log : Number;
  const [low, high] = ends.map(scaled);
  const position = (value) => (scaled(clamp(value, ...ends)) - low) / (high - low);
  return (value) => colours[Math.round(position(value) * (colours.length - 1))];
}

function fillsOf(map) {
  const colourOf = colouring(map);
  return Array.from(map.values, (value, n) => {
    if (!Number.isNaN(value)) return `rgb(${colourOf(value)})`;
    return panel.reasons[n] ? STRIPES : GREY;
  });
}

function imageOf(map) {
  const colourOf = colouring(map);
  const image = new ImageData(blocks.columns, blocks.rows);
  map.values.forEach((value, n) => {
    if (Number.isNaN(value)) return;
    image.data.set(colourOf(value), 4 * n);
    image.data[4 * n + 3] = 255;
  });
  const pen = newPen(blocks.columns, blocks.rows);
  pen.putImageData(image, 0, 0);
  return pen.canvas;
}

// Drawing

const GREY = "#e3e3e3";
const STRIPES = (() => {
  const pen = newPen(6, 6);
  for (let n = 0; n < 36; n++) {
    const [x, y] = [n % 6, Math.floor(n / 6)];
    pen.fillStyle = (x + y) % 6 > 0 ? GREY : "#949494";
    pen.fillRect(x, y, 1, 1);
  }
  return pen.createPattern(pen.canvas, "repeat");
})();

function newPen(width, height) {
  return Object.assign(document.createElement("canvas"), { width, height }).getContext("2d");
}

const screenSize = () => $(".screen", cellFigure).getBoundingClientRect();

// From places to CSS pixels on either screen.
function projection({ x, y, zoom } = view) {
  const { width, height } = screenSize();
  const scale = zoom * Math.min(width / frame.columns, height / (frame.rows * frame.stretch));
  return new DOMMatrix()
    .translate(width / 2, height / 2)
    .scale(scale, scale * frame.stretch)
    .translate(-x, -y);
}

const placeAt = (x, y, seen = view) => projection(seen).inverse().transformPoint({ x, y });

// Wipe a canvas, and return a pen that draws places on it.
function freshPen(canvas) {
  const { width, height } = screenSize();
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.setTransform(new DOMMatrix().scale(devicePixelRatio).multiply(projection()));
  return pen;
}

// Stroke in the screen's own pixels, or the lines would grow and stretch with the map.
function outline(pen, paths, colour, width) {
  const [lines, transform] = [new Path2D(), pen.getTransform()];
  for (const path of paths) lines.addPath(path, transform);
  pen.resetTransform();
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round" }).stroke(lines);
  pen.setTransform(transform);
}

const meets = (box, from, to) =>
  box.right >= from.x && box.left <= to.x && box.bottom >= from.y && box.top <= to.y;

function draw() {
  const { width, height } = screenSize();
  if (!width) return;
  const [from, to] = [placeAt(0, 0), placeAt(width, height)];
  const [unitPen, cellPen] = figures.map((figure) => freshPen($(".map", figure)));
  STRIPES.setTransform(projection().inverse());
  cellPen.fillStyle = GREY;
  const visible = [];
  units.forEach(({ path, box }, n) => {
    if (!meets(box, from, to)) return;
    unitPen.fillStyle = unitFills[n];
    for (const pen of [unitPen, cellPen]) pen.fill(path, "evenodd");
    visible.push(path);
  });
  cellPen.imageSmoothingEnabled = step * cellPen.getTransform().a < 1;
  cellPen.drawImage(cellImage, 0, 0, step * blocks.columns, step * blocks.rows);
  if (controls.borders.checked) {
    const strength = clamp(Math.sqrt((width * height) / visible.length) / 120, 0.05, 0.8); // faint in a crowd
    for (const pen of [unitPen, cellPen]) outline(pen, visible, `rgb(28 37 45 / ${strength})`, 1);
  }
  viewer.classList.toggle("zoomed", view.zoom > 1);
  point(pointer);
}

// The pointer

const probe = newPen(1, 1);
const FORMATS = {
  true: new Intl.NumberFormat("en", { style: "percent", maximumSignificantDigits: 3 }),
  false: new Intl.NumberFormat("en", { maximumSignificantDigits: 3 }),
};

function unitAt(place) {
  const holds = ({ path, box }) =>
    meets(box, place, place) && probe.isPointInPath(path, place.x, place.y, "evenodd");
  return units.findIndex(holds);
}

function blockAt({ x, y }) {
  if (x < 0 || y < 0 || x >= frame.columns || y >= frame.rows) return null;
  const [row, column] = [Math.floor(y / step), Math.floor(x / step)];
  const path = new Path2D();
  path.rect(column * step, row * step, step, step);
  const span = (n, first, count) => {
    const last = Math.min((n + 1) * step, count) - 1;
    return step === 1 ? ` ${first + n}` : `s ${first + n * step}–${first + last}`;
  };
  const label = `Row${span(row, frame.top, frame.rows)}, column${span(column, frame.left, frame.columns)}`;
  return { label, path, index: row * blocks.columns + column };
}

function point(place) {
  pointer = place;
  const [n, block] = place ? [unitAt(place), blockAt(place)] : [-1, null];
  const marked = [units[n]?.path, block?.path].filter(Boolean);
  for (const figure of figures) {
    const pen = freshPen($(".marks", figure));
    outline(pen, marked, "white", 3.5 * devicePixelRatio);
    outline(pen, marked, "#d5330b", 1.5 * devicePixelRatio);
  }
  readOut(unitFigure, units[n]?.label, panel.byUnit, n, panel.reasons[n]);
  readOut(cellFigure, block?.label, panel.byCell, block?.index);
}

function readOut(figure, label, maps, index, reason) {
  $("output b", figure).textContent = label ?? "";
  figure.querySelectorAll("output data").forEach((slot, k) => {
    const value = maps[k].values[index] ?? NaN;
    const blank = (k === 0 && reason) || "–";
    slot.textContent = Number.isNaN(value) ? blank : FORMATS[maps[k].isFraction].format(value);
  });
}

// Moving

let drawing;
function moveTo({ x, y, zoom }) {
  zoom = clamp(zoom, 1, MOST_ZOOM);
  const within = (centre, size) => clamp(centre, size / 2 / zoom, size - size / 2 / zoom);
  view = { x: within(x, frame.columns), y: within(y, frame.rows), zoom };
  cancelAnimationFrame(drawing);
  drawing = requestAnimationFrame(draw);
}

// Zoom by a factor, and carry what is at one spot on the screen to another.
function carry(from, to, factor) {
  const zoom = clamp(view.zoom * factor, 1, MOST_ZOOM);
  const [held, reached] = [placeAt(from.x, from.y), placeAt(to.x, to.y, { ...view, zoom })];
  moveTo({ x: view.x + held.x - reached.x, y: view.y + held.y - reached.y, zoom });
}

function pan(east, south) {
  const { width, height } = screenSize();
  const reached = placeAt(width / 2 + east, height / 2 + south);
  moveTo({ x: reached.x, y: reached.y, zoom: view.zoom });
}

const ACTIONS = {
  "+": () => moveTo({ ...view, zoom: view.zoom * 2 }),
  "=": () => ACTIONS["+"](),
  "-": () => moveTo({ ...view, zoom: view.zoom / 2 }),
  0: () => moveTo(HOME),
  ArrowLeft: () => pan(-30, 0),
  ArrowRight: () => pan(30, 0),
  ArrowUp: () => pan(0, -30),
  ArrowDown: () => pan(0, 30),
};

function find(text) {
  const wanted = text.trim().toLowerCase();
  const drawn = units.filter(({ box }) => box.left <= box.right);
  const unit =
    drawn.find(({ label }) => label.toLowerCase() === wanted) ??
    drawn.find(({ label }) => label.toLowerCase().includes(wanted));
  controls.find.setCustomValidity(unit ? "" : "No unit on the map has that name or id.");
  if (!wanted || !controls.find.reportValidity()) return;
  const { left, top, right, bottom } = unit.box;
  const zoom = 0.6 * Math.min(frame.columns / (right - left), frame.rows / (bottom - top));
  const centre = { x: (left + right) / 2, y: (top + bottom) / 2 };
  pointer = units[unitAt(centre)] === unit ? centre : null;
  moveTo({ ...centre, zoom });
}

function listen(screen) {
  const pressed = new Map(); // the spots of the mouse or the fingers that are down
  const spotOf = (event) => ({ x: event.offsetX, y: event.offsetY });
  const grip = () => {
    const [a, b = a] = pressed.values();
    return { x: (a.x + b.x) / 2, y: (a.y + b.y) / 2, span: Math.hypot(a.x - b.x, a.y - b.y) || 1 };
  };
  screen.onpointerdown = (event) => {
    if (event.button !== 0) return;
    screen.setPointerCapture(event.pointerId);
    pressed.set(event.pointerId, spotOf(event));
    point(placeAt(event.offsetX, event.offsetY));
  };
  screen.onpointermove = (event) => {
    if (!pressed.has(event.pointerId)) return point(placeAt(event.offsetX, event.offsetY));
    const before = grip();
    pressed.set(event.pointerId, spotOf(event));
    carry(before, grip(), grip().span / before.span);
  };
  screen.onpointerup = screen.onpointercancel = (event) => pressed.delete(event.pointerId);
  screen.ondblclick = (event) => carry(spotOf(event), spotOf(event), 2);
  screen.onwheel = (event) => {
    const isMeantToZoom = event.ctrlKey || event.metaKey; // a pinch on a touchpad sets ctrlKey too
    if (isInNotebook && !isMeantToZoom) return; // the reader is scrolling past the map
    if (!isInNotebook && view.zoom === 1 && event.deltaY >= 0) return; // nothing is further out
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    carry(spotOf(event), spotOf(event), 2 ** (-pixels / 200));
  };
  screen.onkeydown = (event) => {
    if (!(event.key in ACTIONS) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    ACTIONS[event.key]();
    pointer = view;
  };
}

await choose();
for (const figure of figures) listen($(".screen", figure));
for (const menu of viewer.querySelectorAll("select")) menu.onchange = choose;
for (const button of viewer.querySelectorAll("button")) button.onclick = ACTIONS[button.value];
for (const { label } of units) controls.find.list.append(new Option(label));
controls.borders.onchange = draw;
controls.find.onchange = () => find(controls.find.value);
controls.find.form.onsubmit = (event) => event.preventDefault();
viewer.style.setProperty("--shape", clamp(frame.columns / (frame.rows * frame.stretch), 1, 1.3));
document.body.classList.add("live");
new ResizeObserver(draw).observe($(".screen", cellFigure));
