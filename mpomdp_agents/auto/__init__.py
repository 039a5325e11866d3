"""The default planner, which picks its method from what a model declares. See docs/auto.md."""
