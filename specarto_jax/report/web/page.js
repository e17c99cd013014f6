// The page's text and controls.
function fillTable(id, header, lines, whenEmpty) {
  const table = byId(id);
  if (lines.length) table.insertRow().append(...header.map((text) => element("th", text)));
  for (const line of lines.length ? lines : [[whenEmpty]]) table.insertRow().append(...line.map((text) => element("td", text)));
}

function fillText() {
  const kind = content.byTransmitter ? "transmitter" : "band", flown = summary.heights_m;
  byId("about").textContent =
    `${summary.readings.toLocaleString("en")} readings of ${bands.length} ${kind}${bands.length > 1 ? "s" : ""}` +
    `${summary.height_m === null ? "" : ` at ${flown.join(", ")} m`}, on cells of ${summary.cell_m} m in ${summary.crs ?? "local metres"}, by ${summary.method}.`;
  byId("files").textContent = `From ${content.files.join(", ")}`;
  if (content.timeline) byId("timeline").src = content.timeline;
  else byId("switching").remove();
  byId("threshold-unit").textContent = units.power;

  const where = (e) => ("lat" in e ? `${e.lat.toFixed(5)}, ${e.lon.toFixed(5)}` : `x ${e.x_m} m, y ${e.y_m} m`);
  const within = (e) => (e.radius_m === null ? "not known" : e.radius_m ? `${Math.ceil(e.radius_m)} m` : "named");
  const heard = (e) => e.strongest_band + (e.bands.length > 1 ? ` and ${e.bands.length - 1} more` : "");
  const on = (e) => `${Math.round(100 * e.occupancy)} %`;
  const emitters = summary.emitters.map((e, index) => [index + 1, where(e), within(e), heard(e), `${e.peak_db} ${units.power}`, on(e)]);
  fillTable("emitters", ["", "Likely position", "Within", "Heard in", "Peak", "On"], emitters, "None that the readings show, or that this method can find.");
  const errors = Object.entries({ [summary.method]: summary.cv_rmse_db, kriging: summary.kriging_cv_rmse_db });
  const measured = errors.filter(([, error]) => error !== null).map(([name, error]) => [name, `${error.toFixed(2)} dB`]);
  fillTable("errors", ["Method", "RMS error on readings held out"], measured, "Not measured.");
  byId("noise").textContent = `One reading scatters by ${summary.noise_db.toFixed(1)} dB around the map; no method can predict that part.`;
  const skipped = Object.entries(summary.skipped).map(([reason, count]) => [reason, count.toLocaleString("en")]);
  fillTable("skipped", ["Reason", "Count"], skipped, "Nothing.");
  byId("notes").append(...summary.notes.map((note) => element("li", note)));
}

function draw() {
  byId("band-name").textContent = bands[chosen.band];
  byId("height-name").textContent = `${heights[chosen.level]} m`;
  byId("power-title").textContent = isOn("coverage") ? "Coverage" : "Power";
  byId("power-legend").hidden = isOn("coverage");
  byId("coverage").hidden = !isOn("coverage");
  byId("credit").hidden = !isOn("streets");
  repaint();
  (isOn("coverage") ? ["std"] : ["power", "std"]).forEach(drawLegend);
  describeCoverage();
  drawMapsSoon();
  drawChart();
}

function chooseCell(row, col) {
  chosen.cell = clamp(row, 0, rows - 1) * cols + clamp(col, 0, cols - 1);
  drawMapsSoon();
  drawChart();
}

function watchMap(canvas) {
  watchGestures(canvas, drawMapsSoon, ([x, y]) => chooseCell(rows - 1 - Math.floor((y - origin[1]) / cell), Math.floor((x - origin[0]) / cell)));
  canvas.addEventListener("keydown", (event) => {
    const move = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] }[event.key];
    if (!move) return;
    event.preventDefault();
    chooseCell(Math.floor(chosen.cell / cols) + move[0], (chosen.cell % cols) + move[1]);
  });
}

function watchSlider(id, key, count) {
  Object.assign(byId(id), { max: count - 1, value: chosen[key], hidden: count === 1 }).addEventListener("input", (event) => {
    chosen[key] = Number(event.target.value);
    draw();
  });
}

function start() {
  const known = layer("power").filter(Number.isFinite).sort();
  chosen.cell = Math.max(layer("power").indexOf(known.at(-1)), 0);
  byId("threshold").value = Math.round(known[known.length >> 1] ?? 0);
  byId("height-chooser").hidden = heights[0] === null;
  byId("aside-switch").hidden = !content.aside.length;
  byId("streets-switch").hidden = !content.toDegrees;
  watchSlider("band", "band", bands.length);
  watchSlider("height", "level", heights.length);
  ["power", "std"].map(byId).forEach(watchMap);
  ["readings", "aside", "coverage", "streets"].forEach((name) => byId(`show-${name}`).addEventListener("change", draw));
  byId("threshold").addEventListener("input", () => {
    byId("show-coverage").checked = true;
    draw();
  });
  for (const [id, change] of Object.entries({ in: () => zoomBy(1.6), out: () => zoomBy(1 / 1.6), fit: showWhole })) {
    byId(`zoom-${id}`).addEventListener("click", () => {
      change();
      drawMapsSoon();
    });
  }
  window.addEventListener("resize", draw);
  fillText();
  showWhole();
  draw();
}

start();
