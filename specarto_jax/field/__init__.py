"""Logs and tracks in, map and mission files out."""
