"""Guides made by solving small pieces of a large problem, each measured on the simulator."""
