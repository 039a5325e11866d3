"""Every planner option, declared once. This imports nothing heavy, so the command can list them.

To add an option, add a field to `Settings`. `make` then takes it, checks it and describes it, and
the command and study files offer it.
"""

import dataclasses
import enum
import math
from typing import Any, NamedTuple

MAX_SIMULATIONS = 2**31 - 2  # Visit counts are 32 bits wide.
MAXIMIZERS = ("ve", "max-plus")
DEPRIVATION_RULES = ("random", "rebuild", "recover")
REJECTION_ATTEMPTS = 100
FROM_MODEL = "the model's"


class IgnoredSettingWarning(UserWarning):
    """Something that was asked of a policy has no effect on it, or only a part of its effect."""


class UnprovenWarning(UserWarning):
    """`auto` could not show that its policy is good, or `solve` assumed something. It says what."""


class Part(enum.Enum):
    """What an option sets. It has no effect on a planner that lacks that part."""

    BUDGET = "a search"
    SIMULATOR = "simulations from a particle belief"
    THREADS = "a search, or auto's preparing"
    TREE = "a search tree"
    HISTORIES = "a tree of histories"
    BELIEF_NODES = "particles in its tree's nodes"
    GRAPH = "a coordination graph"
    CREDIT = "statistics by factor"
    MAXIMIZER = "a choice of maximiser"
    MAX_PLUS = "Max-Plus as its maximiser"
    WEIGHTS = "a weighted filter"
    REJECTION = "a rejection filter"
    TOP_UP = "a tree and a rejection filter"
    PREPARATION = "a guide or a sequence of its own making"
    DECENTRALIZATION = "a way for each agent to act alone"


class Option(NamedTuple):
    kind: type  # object if it can only be given from Python
    help: str
    part: Part | None = None  # None: every planner heeds it
    default: Any = None
    limits: tuple[float, float] = (1, 2**31 - 1)  # of a number
    choices: tuple[str, ...] = ()
    needs: str | None = None  # the field of the model that a switch needs


def _option(*row: Any, **named: Any) -> Any:
    option = Option(*row, **named)
    default = dataclasses.MISSING if option.default is FROM_MODEL else option.default
    return dataclasses.field(default=default, metadata={"option": option})


_NOT_NEGATIVE = (0, math.inf)


# fmt: off
@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """A planner's options, as `settings.resolve` checks and completes them."""

    simulations: int = _option(
        int, "cap on simulations per decision", Part.BUDGET, FROM_MODEL, (1, MAX_SIMULATIONS))
    time_limit: float | None = _option(
        float, "seconds per decision; alone, it lifts the cap on simulations",
        Part.BUDGET, None, _NOT_NEGATIVE)
    memory_limit: float = _option(
        float, "megabytes at which the tree stops growing", Part.BUDGET, 1000, (1, 30_000))

    depth: int = _option(int, "steps to look ahead", Part.SIMULATOR, FROM_MODEL)
    particles: int = _option(
        int, "particles in the belief, in total over all edges", Part.SIMULATOR, FROM_MODEL)
    on_deprivation: str = _option(
        str, "with an empty belief: random, rebuild or recover",
        Part.SIMULATOR, "random", choices=DEPRIVATION_RULES)
    threads: int = _option(
        int, "cores for one decision, and for auto's preparing", Part.THREADS, 1, (1, 256))
    block_filter: bool = _option(
        bool, "resample the state's blocks separately", Part.SIMULATOR, False, needs="state_blocks")
    use_guide: bool = _option(
        bool, "follow the model's guide beyond the searched steps",
        Part.SIMULATOR, False, needs="guide")

    exploration: float | None = _option(
        float, "the constant of the upper confidence bound", Part.TREE, FROM_MODEL, _NOT_NEGATIVE)
    initial_count: int = _option(
        int, "the visits that an untried action starts with", Part.TREE, 0, (0, 10**6))
    initial_value: float = _option(
        float, "the value that an untried action starts with", Part.TREE, 0, (-1e100, 1e100))
    final_choice: str = _option(
        str, "play the best action by value, or by its upper confidence bound",
        Part.TREE, "value", choices=("value", "bound"))
    reuse_tree: bool = _option(bool, "keep the subtree of what happened", Part.HISTORIES, True)
    node_particles: int = _option(
        int, "particles in a belief node", Part.BELIEF_NODES, FROM_MODEL)
    node_children: int | None = _option(
        int, "a belief node's children for each action; by default, node_particles",
        Part.BELIEF_NODES)

    graph: tuple[tuple[int, ...], ...] = _option(
        str, "line, ring, pairs or complete; from Python also a list of edges",
        Part.GRAPH, FROM_MODEL)
    local_credit: bool = _option(
        bool, "credit each factor with the reward terms near it",
        Part.CREDIT, False, needs="reward_terms")
    maximizer: str = _option(str, "ve or max-plus", Part.MAXIMIZER, FROM_MODEL, choices=MAXIMIZERS)
    max_plus_iterations: int = _option(
        int, "cap on Max-Plus sweeps over a graph with cycles", Part.MAX_PLUS, 10, (1, 10_000))
    max_plus_order: str = _option(
        str, "of the messages: breadth-first, or elimination as in the paper",
        Part.MAX_PLUS, "breadth-first", choices=("breadth-first", "elimination"))

    resample_threshold: float = _option(
        float, "resample when particles / effective size exceeds this",
        Part.WEIGHTS, 2, _NOT_NEGATIVE)
    rejection_attempts: int = _option(
        int, "draws for each particle; 1 is the paper's filter",
        Part.REJECTION, REJECTION_ATTEMPTS, (1, 10**6))
    tree_particles: bool | None = _option(
        bool, "top the filter up from the tree; on in ft-pomcp, and with one rejection attempt",
        Part.TOP_UP)

    prepare: float = _option(
        float, "effort that auto or open-loop may spend, once, on preparing; 0 is none",
        Part.PREPARATION, 1, (0, 100))
    training_seed: int = _option(
        int, "fixes the randomness of preparing, which all episodes share",
        Part.PREPARATION, 0, (0, 2**63 - 1))
    decentralized: bool = _option(
        bool, "each agent acts on its own observations and actions alone",
        Part.DECENTRALIZATION, False)
# fmt: on


SETTINGS: dict[str, Option] = {
    field.name: field.metadata["option"] for field in dataclasses.fields(Settings)
}
# These two are for `make` itself.
OPTIONS = {
    "seed": Option(int, "fixes all of the policy's randomness"),
    **SETTINGS,
    "planning_model": Option(object, "rules to plan with, where they differ"),
}
