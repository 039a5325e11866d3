"""A small model's exact tables, from a file's entries or from its own code."""
