"""Where a step writes what it produces besides the next state."""

from mpomdp_envs.compiled.structs import Floats, IntMatrix, Struct


class Outcome(Struct):
    """Both buffers are always safe to write. A step may skip one that is not wanted."""

    observations: IntMatrix  # [agent, entry]
    terms: Floats  # one for each of the model's reward terms
    wants_observations: bool
    wants_terms: bool
