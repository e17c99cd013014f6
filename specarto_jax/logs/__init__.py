"""Tables, sweep logs and tracks, as one set of readings."""
