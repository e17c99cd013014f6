// Which ground the two maps show, and the gestures that change it.
const view = { centre: [0, 0], zoom: 1 };
const ZOOMS = [0.25, 40], CLICK_PIXELS = 5, RIM = 1.04, LEAST_HEIGHT = 170;

// The map and the emitters near it.
const whole = (() => {
  const [west, south] = origin, east = west + cols * cell, north = south + rows * cell, reach = 0.3 * Math.max(rows, cols) * cell;
  const near = summary.emitters.filter((e) => e.x_m > west - reach && e.x_m < east + reach && e.y_m > south - reach && e.y_m < north + reach);
  const span = (edges, key) => extremes([...edges, ...near.flatMap((e) => [-1, 1].map((side) => e[key] + side * Math.min(e.radius_m, reach / 2)))]);
  const [across, up] = [span([west, east], "x_m"), span([south, north], "y_m")];
  return { centre: [across, up].map(([low, high]) => (low + high) / 2), size: [across, up].map(([low, high]) => RIM * (high - low)) };
})();

function frame() {
  const width = byId("power").clientWidth;
  const height = Math.round(clamp((width * whole.size[1]) / whole.size[0], LEAST_HEIGHT, Math.max(Math.min(1.3 * width, 0.72 * innerHeight), LEAST_HEIGHT)));
  const scale = view.zoom * Math.min(width / whole.size[0], height / whole.size[1]);
  const toPixels = ([x, y]) => [width / 2 + (x - view.centre[0]) * scale, height / 2 - (y - view.centre[1]) * scale];
  const toMetres = ([x, y]) => [view.centre[0] + (x - width / 2) / scale, view.centre[1] - (y - height / 2) / scale];
  const corners = [[0, 0], [width, 0], [0, height], [width, height]].map(toMetres);
  return { width, height, scale, toPixels, toMetres, corners };
}

function showWhole() {
  Object.assign(view, { centre: [...whole.centre], zoom: 1 });
}

// Zoom, and put the ground that was under one pixel under another.
function moveView(from, to, factor) {
  const held = frame().toMetres(from);
  view.zoom = clamp(view.zoom * factor, ...ZOOMS);
  const now = frame().toMetres(to), reach = Math.max(...whole.size);
  view.centre = view.centre.map((at, axis) => clamp(at + held[axis] - now[axis], whole.centre[axis] - reach, whole.centre[axis] + reach));
}

function zoomBy(factor) {
  const { width, height } = frame();
  moveView([width / 2, height / 2], [width / 2, height / 2], factor);
}

function watchGestures(canvas, onMove, onClick) {
  const pointers = new Map(), at = (event) => [event.offsetX, event.offsetY];
  const middle = (points) => [0, 1].map((axis) => points.reduce((sum, point) => sum + point[axis], 0) / points.length);
  const apart = ([a, b]) => (b ? Math.hypot(a[0] - b[0], a[1] - b[1]) : 1) || 1;
  let dragged = 0;
  canvas.addEventListener("pointerdown", (event) => {
    dragged = pointers.size ? Infinity : 0;
    pointers.set(event.pointerId, at(event));
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener("pointermove", (event) => {
    if (!pointers.has(event.pointerId)) return;
    const before = [...pointers.values()], after = [...pointers.set(event.pointerId, at(event)).values()];
    dragged += apart([middle(before), middle(after)]);
    moveView(middle(before), middle(after), apart(after) / apart(before));
    onMove();
  });
  canvas.addEventListener("pointerup", (event) => {
    if (pointers.delete(event.pointerId) && dragged < CLICK_PIXELS) onClick(frame().toMetres(at(event)));
  });
  canvas.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    moveView(at(event), at(event), Math.exp(-clamp(event.deltaY * (event.deltaMode ? 30 : 1), -200, 200) / 400));
    onMove();
  }, { passive: false });
}
