"""The paper's constants. The commands' help shows some, so this imports nothing."""

BATTERY_J = 8500.0
CELL_M = 2.0
FLY_J = 12.0  # per cell
HOVER_J = 8.0  # per slot
SENSE_J = 5.0  # at the widest window
LEARNING_RATE, BATCH = 1e-4, 2

# The paper leaves these out. They are from the settings that its authors publish for a sibling project.
RADIUS = 25.0  # cells, of the ensemble's middle member
COUPLING = 0.1  # ν
RIDGE = 1e-5
SVT_THRESHOLD = 0.1
LARGEST_CORRECTION = 0.2  # α
REVISIT_PENALTY = 0.3  # β_f
