"""The names of a map's files. The commands check them before any work, so this module imports no library."""

PLAIN_FILES = ("map.nc", "map.png", "report.html")
GEOREFERENCED_FILES = ("map.tif", "std.tif", "map.kmz")


def map_names(georeferenced: bool) -> tuple[str, ...]:
    """Return the names of the files that are written of a map with or without a reference system."""
    return PLAIN_FILES + GEOREFERENCED_FILES if georeferenced else PLAIN_FILES
