"""What a flight assumes unless it is told otherwise. The commands' help shows these, so this loads no library."""

from specarto_jax import paper

MARGIN_M, GAIN_DB, WIDTH = 10.0, 30.0, 8  # the last is how many bands one reading covers
SPEED_M_S, RESERVE_PERCENT = 5.0, 30.0
PAPER_BATTERY_J, PAPER_J_PER_M, PAPER_SENSE_J = paper.BATTERY_J, paper.FLY_J / paper.CELL_M, paper.SENSE_J
