"""Playing episodes with any policy, and the intervals of their returns."""
