"""The model behind whatever a user hands over as an environment."""

from typing import Any

from mpomdp_envs.model import Model
from mpomdp_envs.registry import as_model


def model_of(env: Any) -> tuple[Model, int]:
    """The model, and the number of steps in an episode."""
    model = as_model(env)
    if model is not None:
        return model, model.max_cycles
    core = getattr(env, "unwrapped", env)
    if not isinstance(getattr(core, "model", None), Model):
        raise TypeError(f"expected an mpomdp environment or model, not {env!r:.200}")
    return core.model, core.max_cycles
