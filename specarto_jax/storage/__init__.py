"""Files that appear whole or not at all, and versioned archives of arrays."""
