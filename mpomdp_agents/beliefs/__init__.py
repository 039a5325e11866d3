"""The particle filters that carry a belief from one step to the next."""
