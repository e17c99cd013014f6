// The two maps, and all that is drawn on them.
const COVERAGE = [
  { name: "likely", colour: [33, 113, 181], holds: (z) => z >= ONE_SIDED_Z90 },
  { name: "uncertain", colour: [253, 212, 128], holds: (z) => Math.abs(z) < ONE_SIDED_Z90 },
  { name: "unlikely", colour: [166, 54, 3], holds: (z) => z <= -ONE_SIDED_Z90 },
];
const OVER_STREETS = 0.6, CHOSEN_COLOUR = "#ff2bd1";
const isOn = (name) => byId(`show-${name}`).checked;
const shade = (name, value, [low, high]) => content.colours[name][clamp(Math.round((255 * (value - low)) / (high - low)), 0, 255)];

// For each cell, one of COVERAGE, or nothing where the map is unknown.
function coverage() {
  const std = layer("std"), threshold = byId("threshold").valueAsNumber;
  return Array.from(layer("power"), (power, index) => COVERAGE.find(({ holds }) => holds((power - threshold) / (std[index] || 1e-9))));
}

function paint(colours) {
  const picture = Object.assign(document.createElement("canvas"), { width: cols, height: rows }), pixels = new ImageData(cols, rows);
  colours.forEach((colour, index) => colour && pixels.data.set([...colour, 255], 4 * index));
  picture.getContext("2d").putImageData(pixels, 0, 0);
  return picture;
}

// Made anew only when the band, the height or the threshold changes.
const painted = {};
function repaint() {
  for (const name of ["power", "std"]) {
    const range = limits(name), covered = name === "power" && isOn("coverage");
    const colours = covered ? coverage().map((kind) => kind?.colour) : Array.from(layer(name), (value) => shade(name, value, range));
    painted[name] = { range, picture: paint(colours) };
  }
}

function outlinedText(pen, text, x, y, align) {
  Object.assign(pen, { textAlign: align, strokeStyle: "#fffd", lineWidth: 3, lineJoin: "round", fillStyle: "#1c2330" });
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}

function strokePath(pen, points, colour, thickness = 1) {
  pen.beginPath();
  points.forEach((point) => pen.lineTo(...point));
  Object.assign(pen, { strokeStyle: colour, lineWidth: thickness }).stroke();
}

// Lines of round latitude and longitude, or of round metres.
function drawGraticule(pen, { width, height, toPixels, corners }) {
  const [outward, inward] = content.toDegrees ? [toDegrees, fromDegrees] : [(same) => same, (same) => same];
  const spans = [0, 1].map((axis) => extremes(corners.map((corner) => outward(corner)[axis])));
  [width / 120, height / 90].forEach((most, axis) => {
    const { ticks, decimals } = roundTicks(...spans[axis], most + 1);
    for (const tick of ticks) {
      const [from, to] = spans[1 - axis].map((other) => toPixels(inward(axis ? [other, tick] : [tick, other])));
      strokePath(pen, [from, to], "#80808060");
      const edge = axis ? 0 : height, at = from[axis] + ((edge - from[1 - axis]) * (to[axis] - from[axis])) / (to[1 - axis] - from[1 - axis]);
      const label = content.toDegrees ? `${(axis ? tick : wrapped(tick)).toFixed(decimals)}°` : `${tick.toFixed(decimals)} m`;
      if (axis && at > 44 && at < height - 22) outlinedText(pen, label, 4, at + 4, "left");
      if (!axis && at > 34 && at < width - 34) outlinedText(pen, label, at, height - 5, "center");
    }
  });
}

function drawScaleBar(pen, { scale, width }) {
  const most = width / 4 / scale, decade = 10 ** Math.floor(Math.log10(most));
  const metres = decade * [5, 2, 1].find((digit) => digit * decade <= most * (1 + 1e-9));
  for (const [colour, thickness] of [["#fffd", 6], ["#1c2330", 3]]) strokePath(pen, [[10, 26], [10 + metres * scale, 26]], colour, thickness);
  outlinedText(pen, metres < 1000 ? `${+metres.toPrecision(1)} m` : `${metres / 1000} km`, 10, 17, "left");
}

function drawReadings(pen, name, { toPixels }) {
  const { places, levels } = content.readings, radius = name === "power" ? clamp(1.8 * view.zoom ** 0.5, 1.8, 6) : 0.9;
  const dots = places.map((place, index) => [...toPixels(place), levels[index] === chosen.level ? readingValues[index * bands.length + chosen.band] : NaN]);
  const draw = (size, colourOf) => dots.filter(([, , value]) => !Number.isNaN(value)).forEach(([x, y, value]) => {
    pen.beginPath();
    pen.arc(x, y, size, 0, 2 * Math.PI);
    Object.assign(pen, { fillStyle: colourOf(value) }).fill();
  });
  if (name === "std") return draw(radius, () => "#7fdbff");
  // All rims first, so that a dense track is one outlined line and not a black one.
  const threshold = byId("threshold").valueAsNumber;
  draw(radius + 0.7, () => "#1c2330");
  draw(radius, (value) => `rgb(${isOn("coverage") ? COVERAGE[value >= threshold ? 0 : 2].colour : shade(name, value, painted.power.range)})`);
}

function drawAside(pen, { toPixels }) {
  for (const [colour, thickness] of [["#fff", 2.2], ["#d4002a", 1]]) {
    for (const [x, y] of content.aside.filter(([, , level]) => level < 0 || level === chosen.level).map(toPixels)) {
      for (const lean of [-3, 3]) strokePath(pen, [[x - 3, y - lean], [x + 3, y + lean]], colour, thickness);
    }
  }
}

// Its number inside the circle that holds it. One out of view gets a square label at the nearest edge.
function drawEmitter(pen, number, emitter, { width, height, scale, toPixels }) {
  const [x, y] = toPixels([emitter.x_m, emitter.y_m]), radius = emitter.radius_m * scale;
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  for (const [colour, thickness] of [["#000", 3], ["#fff", 1.5]]) Object.assign(pen, { strokeStyle: colour, lineWidth: thickness }).stroke();
  const outside = x < 0 || x > width || y < 0 || y > height;
  // A small circle would be hidden under its own label.
  const [across, down] = [clamp(x + (radius < 14 && !outside ? radius + 11 : 0), 9, width - 9), clamp(y, 9, height - 9)];
  pen.beginPath();
  if (outside) pen.rect(across - 8, down - 8, 16, 16);
  else pen.arc(across, down, 8, 0, 2 * Math.PI);
  Object.assign(pen, { fillStyle: "#fff", strokeStyle: "#000", lineWidth: 1 }).fill();
  pen.stroke();
  Object.assign(pen, { fillStyle: "#000", textAlign: "center" }).fillText(number, across, down + 4);
}

function drawMap(name) {
  const seen = frame(), { width, height, scale, toPixels } = seen, [pen] = sharpContext(byId(name), height);
  Object.assign(pen, { fillStyle: "#e4e5e7" }).fillRect(0, 0, width, height);
  if (isOn("streets")) drawStreets(pen, seen, drawMapsSoon);
  Object.assign(pen, { imageSmoothingEnabled: false, globalAlpha: isOn("streets") ? OVER_STREETS : 1 });
  pen.drawImage(painted[name].picture, ...toPixels([origin[0], origin[1] + rows * cell]), cols * cell * scale, rows * cell * scale);
  pen.globalAlpha = 1;
  if (isOn("readings")) drawReadings(pen, name, seen);
  if (isOn("aside") && name === "power") drawAside(pen, seen);
  for (const [kind, rings] of Object.entries(content.outlines)) {
    for (const ring of rings) strokePath(pen, ring.map(toPixels), kind === "no_fly" ? "#ff4d4d" : "#444");
  }
  drawGraticule(pen, seen);
  summary.emitters.forEach((emitter, index) => content.emitterBands[index].includes(chosen.band) && drawEmitter(pen, index + 1, emitter, seen));
  const [x, y] = toPixels(centreOf(chosen.cell)), half = Math.max((cell * scale) / 2, 6);
  Object.assign(pen, { strokeStyle: CHOSEN_COLOUR, lineWidth: 2 }).strokeRect(x - half, y - half, 2 * half, 2 * half);
  drawScaleBar(pen, seen);
}

let drawingSoon = false;
function drawMapsSoon() {
  if (drawingSoon) return;
  drawingSoon = true;
  requestAnimationFrame(() => {
    drawingSoon = false;
    byId("maps").classList.toggle("zoomed", view.zoom > 1);
    ["power", "std"].forEach(drawMap);
  });
}

function drawLegend(name) {
  const [pen, full] = sharpContext(byId(`${name}-legend`), 32), width = full - 36, [low, high] = painted[name].range;
  content.colours[name].forEach((colour, index) => Object.assign(pen, { fillStyle: `rgb(${colour})` }).fillRect((index * width) / 256, 0, width / 256 + 1, 12));
  const { ticks, decimals } = roundTicks(low, high, width / 55);
  Object.assign(pen, { fillStyle: "#1c2330" }).fillText(units[name], width + 7, 11);
  for (const tick of ticks) {
    const x = (width * (tick - low)) / (high - low);
    pen.fillRect(x, 12, 1, 4);
    Object.assign(pen, { textAlign: x < 14 ? "left" : "center" }).fillText(tick.toFixed(decimals), x, 28);
  }
}

function describeCoverage() {
  const known = coverage().filter(Boolean);
  byId("coverage").replaceChildren(...COVERAGE.map((kind) => {
    const share = (100 * known.filter((each) => each === kind).length) / (known.length || 1);
    const [entry, swatch] = [element("span", `${kind.name}: ${share.toFixed(0)} %`), element("span", "")];
    Object.assign(swatch, { className: "swatch" }).style.background = `rgb(${kind.colour})`;
    entry.prepend(swatch);
    return entry;
  }), element("span", "of the known area. Likely is nine times in ten or more."));
}
