// A street map behind the maps. Nothing is fetched until the reader turns it on.
const TILE_PIXELS = 256, DEEPEST_ZOOM = 19, EQUATOR_M = 40075017, MOST_TILES = 48;
const tiles = new Map();

function tile(zoom, column, row, onLoad) {
  const count = 2 ** zoom, address = `https://tile.openstreetmap.org/${zoom}/${((column % count) + count) % count}/${row}.png`;
  if (!tiles.has(address)) {
    const onerror = () => (byId("streets-trouble").textContent = "Some of it could not be fetched.");
    tiles.set(address, Object.assign(new Image(), { onload: onLoad, onerror, src: address }));
  }
  return tiles.get(address);
}

function drawStreets(pen, { scale, toPixels, corners }, onLoad) {
  const radians = Math.PI / 180, aroundEarth = EQUATOR_M * Math.cos(toDegrees(view.centre)[1] * radians);
  const zoom = clamp(Math.round(Math.log2((aroundEarth * scale) / TILE_PIXELS)), 0, DEEPEST_ZOOM), count = 2 ** zoom;
  const inTiles = ([longitude, latitude]) => [(longitude / 360 + 0.5) * count, (0.5 - Math.asinh(Math.tan(latitude * radians)) / (2 * Math.PI)) * count];
  const corner = (column, row) => toPixels(fromDegrees([(column / count - 0.5) * 360, Math.atan(Math.sinh(Math.PI * (1 - (2 * row) / count))) / radians]));
  const [[left, right], [top, bottom]] = [0, 1].map((axis) => extremes(corners.map((each) => Math.floor(inTiles(toDegrees(each))[axis]))));
  if (!((right - left + 1) * (bottom - top + 1) <= MOST_TILES)) return;
  for (let column = left; column <= right; column++) {
    for (let row = Math.max(top, 0); row <= Math.min(bottom, count - 1); row++) {
      const image = tile(zoom, column, row, onLoad);
      if (!image.naturalWidth) continue;
      const [start, east, south] = [corner(column, row), corner(column + 1, row), corner(column, row + 1)];
      pen.save();
      pen.transform(east[0] - start[0], east[1] - start[1], south[0] - start[0], south[1] - start[1], ...start);
      pen.drawImage(image, 0, 0, 1.003, 1.003);
      pen.restore();
    }
  }
}
