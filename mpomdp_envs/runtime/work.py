"""A rough cost of simulating a model, for budgets that must not depend on the clock."""

from mpomdp_envs.runtime import Runtime

_CALL = 60
_PYTHON_CALL = 6000


def step_work(runtime: Runtime) -> int:
    """In units of a few nanoseconds: one for each number that a step writes, and the call."""
    call = _PYTHON_CALL if runtime.holds_states else _CALL
    return call + len(runtime.model.state_sizes) + runtime.model.observation_limits.size
