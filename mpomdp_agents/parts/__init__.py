"""The planners' filters, maximisers and rollouts, over plain values, for planners of one's own."""
