"""Other libraries' wrappers and protocols."""
