"""The door between Python and a model's kernels."""

from mpomdp_envs.runtime.bound import Runtime, Steps

__all__ = ["Runtime", "Steps"]
