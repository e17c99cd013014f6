"""The sizes past which a file is refused. The commands' help shows them, so this imports nothing."""

MOST_MB = 1000.0  # unpacked
MOST_ROWS = 50_000_000
