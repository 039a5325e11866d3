"""The built-in problems: one file of rules each."""
