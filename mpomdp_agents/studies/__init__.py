"""Grids of experiments, their result files, and the workers that run them."""
