// The report's data, what the reader has chosen of it, and small helpers.
const byId = (id) => document.getElementById(id);
const content = JSON.parse(byId("content").textContent);
const { summary, bands, heights, origin, cell } = content;
const [rows, cols] = content.shape;
const units = { power: summary.unit, std: "dB" };
const UNKNOWN = 65535, Z90 = 1.645, ONE_SIDED_Z90 = 1.282;

function unpack({ low, step, data }) {
  const bytes = Uint8Array.from(atob(data), (letter) => letter.charCodeAt(0));
  return Float32Array.from(new Uint16Array(bytes.buffer), (count) => (count === UNKNOWN ? NaN : low + count * step));
}

const tensors = { power: unpack(content.power), std: unpack(content.std) };
const readingValues = unpack(content.readings.values);
const chosen = { band: content.firstBand, level: content.firstLevel, cell: 0 };

// North up.
function layer(name, band = chosen.band, level = chosen.level) {
  const start = (level * bands.length + band) * rows * cols;
  return tensors[name].subarray(start, start + rows * cols);
}

const extremes = (values) => values.reduce(([a, b], v) => [v < a ? v : a, v > b ? v : b], [Infinity, -Infinity]);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const centreOf = (index) => [origin[0] + ((index % cols) + 0.5) * cell, origin[1] + (rows - Math.floor(index / cols) - 0.5) * cell];

// One scale for all heights of a band, so that they can be compared.
function limits(name) {
  const [low, high] = extremes(heights.flatMap((_, level) => extremes(layer(name, chosen.band, level))).filter(Number.isFinite));
  if (!Number.isFinite(low)) return [0, 1];
  const spare = Math.max(content.leastSpan - (high - low), 0) / 2;
  return name === "std" ? [0, high || 1] : [low - spare, high + spare];
}

// A change of coordinates, by the terms 1, u, v, u², uv and v².
function changed({ middle, coefficients }, [x, y]) {
  const u = x - middle[0], v = y - middle[1];
  return [0, 1].map((axis) => [1, u, v, u * u, u * v, v * v].reduce((sum, term, i) => sum + term * coefficients[i][axis], 0));
}

const toDegrees = (metres) => changed(content.toDegrees, metres);
const fromDegrees = (degrees) => changed(content.fromDegrees, degrees);
const wrapped = (longitude) => longitude - 360 * Math.round(longitude / 360);

function describePlace([x, y]) {
  if (!content.toDegrees) return `x ${x.toFixed(1)} m, y ${y.toFixed(1)} m`;
  const [longitude, latitude] = toDegrees([x, y]);
  return `${latitude.toFixed(5)}, ${wrapped(longitude).toFixed(5)}`;
}

// At most about so many multiples of 1, 2 or 5 times a power of ten, and the decimals that they need.
function roundTicks(low, high, most) {
  const least = (high - low) / Math.max(most, 1), decade = 10 ** Math.floor(Math.log10(least));
  const step = decade * [1, 2, 5, 10].find((digit) => digit * decade >= least * (1 - 1e-9));
  const first = Math.ceil(low / step), count = Math.floor(high / step) - first + 1;
  const ticks = Array.from({ length: count || 0 }, (_, index) => (first + index) * step);
  return { ticks, decimals: Math.max(-Math.floor(Math.log10(step) + 1e-9), 0) };
}

function sharpContext(canvas, height) {
  const width = canvas.clientWidth, ratio = window.devicePixelRatio || 1;
  canvas.style.height = `${height}px`;
  Object.assign(canvas, { width: width * ratio, height: height * ratio });
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.font = "12px system-ui, sans-serif";
  return [pen, width];
}

// Names come from users' files, so they are only ever set as text.
function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}
