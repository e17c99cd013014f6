// The levels at the chosen cell: over the bands, or over the heights if there is one band.
const CHART = { height: 240, left: 48, bottom: 38, top: 20 };

function series() {
  const at = (band, level) => ["power", "std"].map((name) => layer(name, band, level)[chosen.cell]);
  if (bands.length > 1) {
    const label = content.megahertz ? "MHz" : content.byTransmitter ? "Transmitter, strongest first" : "Band";
    const places = content.megahertz ?? bands.map((_, band) => band + 1);
    const title = content.byTransmitter ? "Each transmitter" : "Spectrum";
    return { title, label, whole: !content.megahertz, places, levels: bands.map((_, band) => at(band, chosen.level)), marked: chosen.band };
  }
  const levels = heights.map((_, level) => at(0, level));
  return { title: "Each height", label: "Height (m)", whole: false, places: heights, levels, marked: chosen.level };
}

function drawChart() {
  const { title, label, whole, places, levels, marked } = series(), [power, std] = levels[marked];
  const reading = Number.isNaN(power) ? "unknown" : `${power.toFixed(1)} ± ${(Z90 * std).toFixed(1)} ${units.power} in ${bands[chosen.band]}`;
  byId("cell").textContent = `${describePlace(centreOf(chosen.cell))}: ${reading}`;
  byId("chart-title").textContent = `${places.length > 1 ? `${title} at the` : "The"} chosen cell, with its 90 % interval`;
  byId("spectrum").hidden = places.length < 2;
  if (places.length < 2) return;

  const [pen, width] = sharpContext(byId("spectrum"), CHART.height), floor = CHART.height - CHART.bottom;
  const [low, high] = extremes(levels.flatMap(([value, error]) => [value - Z90 * error - 1, value + Z90 * error + 1]));
  if (!Number.isFinite(low)) return;
  const [first, last] = extremes(places), rim = (last - first || 1) / Math.min(2 * places.length, 24);
  const across = (place) => CHART.left + ((place - first + rim) / (last - first + 2 * rim)) * (width - CHART.left - 8);
  const up = (value) => floor - ((value - low) / (high - low)) * (floor - CHART.top);
  const write = (text, x, y, textAlign) => Object.assign(pen, { fillStyle: "#566070", textAlign }).fillText(text, x, y);

  const vertical = roundTicks(low, high, 6), most = (width - CHART.left) / 70;
  for (const tick of vertical.ticks) {
    strokePath(pen, [[CHART.left, up(tick)], [width, up(tick)]], "#e2e5ea");
    write(tick.toFixed(vertical.decimals), CHART.left - 6, up(tick) + 4, "right");
  }
  const horizontal = roundTicks(first - rim, last + rim, whole ? Math.min(most, places.length - 1) : most);
  for (const tick of horizontal.ticks) {
    strokePath(pen, [[across(tick), CHART.top], [across(tick), floor + 4]], "#e2e5ea");
    write(tick.toFixed(horizontal.decimals), Math.min(across(tick), width - 18), floor + 17, "center");
  }
  write(units.power, CHART.left - 6, 11, "right");
  write(label, (CHART.left + width) / 2, CHART.height - 4, "center");
  levels.forEach(([value, error], index) => {
    const x = across(places[index]), colour = index === marked ? CHOSEN_COLOUR : "#1f66b3";
    strokePath(pen, [[x, up(value - Z90 * error)], [x, up(value + Z90 * error)]], colour, 2);
    Object.assign(pen, { fillStyle: colour }).fillRect(x - 3, up(value) - 3, 6, 6);
  });
}
