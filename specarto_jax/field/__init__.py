"""Released import paths. Their code is in ``logs`` and ``ground``."""
