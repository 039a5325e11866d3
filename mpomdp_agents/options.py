"""Every planner option. This imports nothing heavy, so the command's help can list them."""

from typing import NamedTuple


class Option(NamedTuple):
    kind: type  # object if it can only be given from Python
    help: str


OPTIONS = {
    "seed": Option(int, "fixes all of the policy's randomness"),
    "simulations": Option(int, "cap on simulations per decision"),
    "time_limit": Option(float, "seconds per decision; alone, it lifts the cap on simulations"),
    "depth": Option(int, "steps to look ahead"),
    "exploration": Option(float, "the constant of the upper confidence bound"),
    "particles": Option(int, "particles in the belief, in total over all edges"),
    "node_particles": Option(int, "particles and children in a belief node"),
    "resample_threshold": Option(float, "resample when particles / effective size exceeds this"),
    "graph": Option(str, "line, ring, pairs or complete; from Python also a list of edges"),
    "maximizer": Option(str, "ve or max-plus"),
    "max_plus_iterations": Option(int, "cap on Max-Plus sweeps over a graph with cycles"),
    "reuse_tree": Option(bool, "keep the subtree of what happened"),
    "on_deprivation": Option(str, "with an empty belief: random or rebuild"),
    "threads": Option(int, "threads in one decision"),
    "memory_limit": Option(float, "megabytes at which the tree stops growing"),
    "local_credit": Option(bool, "credit each factor with the reward terms near it"),
    "block_filter": Option(bool, "resample the state's blocks separately"),
    "use_guide": Option(bool, "follow the model's guide beyond the searched steps"),
    "planning_model": Option(object, "rules to plan with, where they differ"),
}
