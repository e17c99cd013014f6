"""What every training run shares."""

from specarto_jax.training.calibration import calibrate

__all__ = ["calibrate"]
