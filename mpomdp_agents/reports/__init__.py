"""Tables, plots and recordings."""
