"""The vector environment in the forms that learning libraries train on. Each needs its extra.

All show features, which hold the time. So the horizon is a true end, and they report it as
termination: a learner must not bootstrap a value beyond it.
"""
