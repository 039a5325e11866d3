"""Point-based solving of small problems, with true bounds. See docs/optimum.md."""
