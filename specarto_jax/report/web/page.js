"use strict";
const byId = (id) => document.getElementById(id);
const content = JSON.parse(byId("content").textContent);
const { summary, bands, origin, cell } = content;
const [rows, cols] = content.shape;
const units = { power: summary.unit, std: "dB" };
const UNKNOWN = 65535, Z90 = 1.645;

function unpack({ low, step, data }) {
  const bytes = Uint8Array.from(atob(data), (letter) => letter.charCodeAt(0));
  return Float32Array.from(new Uint16Array(bytes.buffer), (count) => (count === UNKNOWN ? NaN : low + count * step));
}

const tensors = { power: unpack(content.power), std: unpack(content.std) };
const layer = (name, band) => tensors[name].subarray(band * rows * cols, (band + 1) * rows * cols);
const extremes = (values) => values.reduce(([a, b], v) => [v < a ? v : a, v > b ? v : b], [Infinity, -Infinity]);
let band = content.firstBand;
let chosen = layer("power", band).indexOf(extremes(layer("power", band))[1]);

function sharpContext(canvas, height) {
  const width = canvas.clientWidth, ratio = window.devicePixelRatio || 1;
  canvas.width = width * ratio;
  canvas.height = height * ratio;
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.font = "12px system-ui, sans-serif";
  return [pen, width];
}

// The map keeps its proportions inside a canvas that is at most square.
function frame(canvas) {
  const width = canvas.clientWidth, size = width / Math.max(rows, cols), height = Math.max(rows * size, 60);
  return { size, height, left: (width - cols * size) / 2, top: (height - rows * size) / 2 };
}

function paint(name, values, low, high) {
  const picture = Object.assign(document.createElement("canvas"), { width: cols, height: rows });
  const pixels = new ImageData(cols, rows);
  values.forEach((value, index) => {
    const stripe = (Math.floor(index / cols) + (index % cols)) % 6 < 3 ? 222 : 200;
    const shade = Math.round((255 * (value - low)) / (high - low || 1));
    pixels.data.set([...(Number.isNaN(value) ? [stripe, stripe, stripe] : content.colours[name][shade]), 255], 4 * index);
  });
  picture.getContext("2d").putImageData(pixels, 0, 0);
  return picture;
}

function drawScaleBar(pen, metresPerPixel, width, height) {
  const most = (metresPerPixel * width) / 4, decade = 10 ** Math.floor(Math.log10(most));
  const metres = decade * [5, 2, 1].find((digit) => digit * decade <= most), length = metres / metresPerPixel;
  pen.fillStyle = "#fffd";
  pen.fillRect(6, height - 34, Math.max(length, 44) + 12, 28);
  pen.fillStyle = "#000";
  pen.fillRect(12, height - 14, length, 3);
  pen.textAlign = "left";
  pen.fillText(`${+metres.toPrecision(1)} m`, 12, height - 19);
}

// Its number inside the circle that holds it. One off the map gets a square label at the nearest edge.
function drawEmitter(pen, number, [x, y, radius], [left, top, width, height]) {
  pen.save();
  pen.beginPath();
  pen.rect(left, top, width, height);
  pen.clip();
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  for (const [colour, thickness] of [["#000", 3], ["#fff", 1.5]]) {
    Object.assign(pen, { strokeStyle: colour, lineWidth: thickness }).stroke();
  }
  const within = (value, low, span) => Math.min(Math.max(value, low + 9), low + span - 9);
  const outside = x < left || x > left + width || y < top || y > top + height;
  // A small circle would be hidden under its own label.
  const [across, down] = [within(x + (radius < 14 && !outside ? radius + 11 : 0), left, width), within(y, top, height)];
  pen.fillStyle = "#fff";
  pen.beginPath();
  if (outside) pen.rect(across - 8, down - 8, 16, 16);
  else pen.arc(across, down, 8, 0, 2 * Math.PI);
  pen.fill();
  if (!outside) pen.fillRect(x - 1.5, y - 1.5, 3, 3);
  Object.assign(pen, { fillStyle: "#000", textAlign: "center" }).fillText(number, across, down + 4);
  pen.restore();
}

function drawMap(name) {
  const canvas = byId(name), { size, height, left, top } = frame(canvas), values = layer(name, band);
  const [pen, width] = sharpContext(canvas, height);
  const [least, high] = extremes(values), low = name === "std" ? 0 : least;
  const place = ([x, y]) => [left + ((x - origin[0]) / cell) * size, top + (rows - (y - origin[1]) / cell) * size];
  pen.imageSmoothingEnabled = false;
  pen.drawImage(paint(name, values, low, high), left, top, cols * size, rows * size);
  pen.fillStyle = name === "std" ? "#7fdbffcc" : "#ffffff70";
  for (const [x, y] of content.track.map(place)) pen.fillRect(x - 0.75, y - 0.75, 1.5, 1.5);
  for (const [kind, rings] of Object.entries(content.outlines)) {
    pen.strokeStyle = kind === "no_fly" ? "#ff4d4d" : "#444";
    for (const ring of rings) {
      pen.beginPath();
      ring.forEach((corner) => pen.lineTo(...place(corner)));
      pen.stroke();
    }
  }
  summary.emitters.forEach((emitter, index) => {
    if (!content.emitterBands[index].includes(band)) return;
    const circle = [...place([emitter.x_m, emitter.y_m]), (emitter.radius_m / cell) * size];
    drawEmitter(pen, index + 1, circle, [left, top, cols * size, rows * size]);
  });
  pen.strokeStyle = "#ff2bd1";
  pen.lineWidth = 2;
  pen.strokeRect(left + ((chosen % cols) + 0.5) * size - 6, top + (Math.floor(chosen / cols) + 0.5) * size - 6, 12, 12);
  drawScaleBar(pen, cell / size, width, height);

  const stops = content.colours[name].filter((_, index) => index % 15 === 0).map((colour) => `rgb(${colour})`);
  byId(`${name}-bar`).style.background = `linear-gradient(to right, ${stops})`;
  const ticks = [low, (low + high) / 2, high].map((value) => element("span", `${value.toFixed(1)} ${units[name]}`));
  byId(`${name}-ticks`).replaceChildren(...ticks);
}

function drawSpectrum() {
  const height = 230, [pen, width] = sharpContext(byId("spectrum"), height);
  const [power, std] = ["power", "std"].map((name) => bands.map((_, index) => layer(name, index)[chosen]));
  const x = origin[0] + ((chosen % cols) + 0.5) * cell, y = origin[1] + (rows - Math.floor(chosen / cols) - 0.5) * cell;
  const unknown = Number.isNaN(power[band]);
  const level = unknown ? "unknown" : `${power[band].toFixed(1)} ± ${(Z90 * std[band]).toFixed(1)} ${units.power} in ${bands[band]}`;
  byId("cell").textContent = `x ${x.toFixed(1)} m, y ${y.toFixed(1)} m: ${level}`;
  if (unknown) return;
  const [low, high] = extremes(power.flatMap((value, index) => [value - Z90 * std[index] - 1, value + Z90 * std[index] + 1]));
  const up = (value) => height - 28 - ((value - low) / (high - low)) * (height - 40);
  for (let tick = 0; tick <= 4; tick++) {
    const value = low + (tick * (high - low)) / 4;
    pen.fillStyle = "#e2e5ea";
    pen.fillRect(72, up(value), width, 1);
    pen.fillStyle = "#566070";
    pen.fillText(`${value.toFixed(1)} ${units.power}`, 0, up(value) + 4);
  }
  pen.fillText(bands[0], 72, height - 6, width / 2 - 44);
  pen.textAlign = "right";
  if (bands.length > 1) pen.fillText(bands.at(-1), width, height - 6, width / 2 - 44);
  power.forEach((value, index) => {
    const across = 72 + ((index + 0.5) * (width - 72)) / bands.length, bar = Z90 * std[index];
    pen.fillStyle = index === band ? "#ff2bd1" : "#1f66b3";
    pen.fillRect(across - 1, up(value + bar), 2, up(value - bar) - up(value + bar));
    pen.fillRect(across - 3, up(value) - 3, 6, 6);
  });
}

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function fillTable(id, header, lines, whenEmpty) {
  const table = byId(id);
  if (lines.length) table.insertRow().append(...header.map((text) => element("th", text)));
  for (const line of lines.length ? lines : [[whenEmpty]]) table.insertRow().append(...line.map((text) => element("td", text)));
}

function draw() {
  byId("band-name").textContent = bands[band];
  drawMap("power");
  drawMap("std");
  drawSpectrum();
}

function choose(row, col) {
  chosen = Math.min(Math.max(row, 0), rows - 1) * cols + Math.min(Math.max(col, 0), cols - 1);
  draw();
}

for (const canvas of [byId("power"), byId("std")]) {
  canvas.addEventListener("click", (event) => {
    const { size, left, top } = frame(canvas);
    choose(Math.floor((event.offsetY - top) / size), Math.floor((event.offsetX - left) / size));
  });
  canvas.addEventListener("keydown", (event) => {
    const move = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] }[event.key];
    if (!move) return;
    event.preventDefault();
    choose(Math.floor(chosen / cols) + move[0], (chosen % cols) + move[1]);
  });
}
Object.assign(byId("band"), { max: bands.length - 1, value: band, disabled: bands.length === 1 });
byId("band").addEventListener("input", (event) => {
  band = Number(event.target.value);
  draw();
});
window.addEventListener("resize", draw);

byId("about").textContent =
  `${summary.readings.toLocaleString("en")} readings in ${bands.length} band${bands.length > 1 ? "s" : ""}, ` +
  `on cells of ${summary.cell_m} m in ${summary.crs ?? "local metres"}.`;
byId("files").textContent = `From ${content.files.join(", ")}`;
const where = (e) => ("lat" in e ? `${e.lat.toFixed(5)}, ${e.lon.toFixed(5)}` : `x ${e.x_m} m, y ${e.y_m} m`);
const within = (e) => (e.radius_m === null ? "not known" : e.radius_m ? `${Math.ceil(e.radius_m)} m` : "named");
const heard = (e) => e.strongest_band + (e.bands.length > 1 ? ` and ${e.bands.length - 1} more` : "");
const emitters = summary.emitters.map((e, index) => [index + 1, where(e), within(e), heard(e), `${e.peak_db} ${units.power}`]);
fillTable("emitters", ["", "Likely position", "Within", "Bands", "Peak"], emitters, "None that the readings show, or that this method can find.");
const errors = Object.entries({ [summary.method]: summary.cv_rmse_db, kriging: summary.kriging_cv_rmse_db });
const measured = errors.filter(([, error]) => error !== null).map(([name, error]) => [name, `${error.toFixed(2)} dB`]);
fillTable("errors", ["Method", "RMS error on readings held out"], measured, "The readings lie in too few places to measure it.");
byId("noise").textContent = `One reading scatters by ${summary.noise_db.toFixed(1)} dB around the map; no method can predict that part.`;
fillTable("skipped", ["Reason", "Count"], Object.entries(summary.skipped), "Nothing.");
byId("notes").textContent = summary.notes.join(" ");
draw();
