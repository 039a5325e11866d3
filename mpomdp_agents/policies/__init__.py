"""The base classes of policies, and the baselines."""
