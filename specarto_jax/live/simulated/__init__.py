"""A vehicle and a receiver that speak the real protocols on loopback."""
