"""Coordination graphs, and the two ways to maximise a sum over their factors."""
