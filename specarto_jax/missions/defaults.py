"""What a flight assumes unless it is told otherwise. The commands' help shows these, so this imports nothing."""

MARGIN_M = 10.0
SPEED_M_S, RESERVE_PERCENT = 5.0, 30.0
PAPER_BATTERY_J, PAPER_J_PER_M, PAPER_SENSE_J = 8500.0, 6.0, 5.0
