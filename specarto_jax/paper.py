"""The paper's figures for a drone's energy. The commands' help shows some, so this imports nothing."""

BATTERY_J = 8500.0
CELL_M = 2.0
FLY_J = 12.0  # per cell
HOVER_J = 8.0  # per slot
SENSE_J = 5.0  # at the widest window
