"""Where a step writes what it produces besides the next state."""

from mpomdp_envs.compiled.structs import Floats, IntMatrix, Struct


class Outcome(Struct):
    """What a `step` kernel fills, besides the next state.

    Both buffers arrive holding leftovers, and are always safe to write.

    Attributes:
        observations: `int32` [agent, entry], as wide as the longest of `observation_sizes`.
        terms: `float64` [term], one for each of the model's `reward_terms`; empty without any.
        wants_observations: If false, the step may skip `observations`.
        wants_terms: If false, the step may skip `terms`.
    """

    observations: IntMatrix
    terms: Floats
    wants_observations: bool
    wants_terms: bool
