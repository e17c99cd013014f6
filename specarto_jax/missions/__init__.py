"""The next flight, and the files that a ground station takes."""
