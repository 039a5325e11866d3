"""What a compiled model is written with. See docs/models.md."""

from mpomdp_envs.compiled.outcome import Outcome
from mpomdp_envs.compiled.rng import Rng
from mpomdp_envs.compiled.snapshots import kernel
from mpomdp_envs.compiled.structs import BoolMatrix, FloatMatrix, Floats, IntMatrix, Ints, Struct

__all__ = [
    "BoolMatrix",
    "FloatMatrix",
    "Floats",
    "IntMatrix",
    "Ints",
    "Outcome",
    "Rng",
    "Struct",
    "kernel",
]
