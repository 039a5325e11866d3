"""A planner's options, checked and completed from the model's defaults."""

import dataclasses
from typing import Any

import psutil

from mpomdp_agents.beliefs.tracker import DEPRIVATION_RULES
from mpomdp_agents.coordination.graphs import Scope, factor_scopes
from mpomdp_agents.coordination.maximizer import MAXIMIZERS
from mpomdp_envs.model import Model
from mpomdp_envs.validation import check_bool, check_choice, check_float, check_int

MAX_SIMULATIONS = 2**31 - 2  # Visit counts are 32 bits wide.
MEGABYTE = 10**6
# Each option that needs something of the model, and the field that declares it.
_NEEDS = {"local_credit": "reward_terms", "block_filter": "state_blocks", "use_guide": "guide"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    simulations: int
    time_limit: float | None
    depth: int
    exploration: float | None
    particles: int
    node_particles: int
    resample_threshold: float
    graph: tuple[Scope, ...]
    maximizer: str
    max_plus_iterations: int
    reuse_tree: bool
    on_deprivation: str
    threads: int
    memory_limit: float
    local_credit: bool
    block_filter: bool
    use_guide: bool


def resolve(model: Model, max_cycles: int, options: dict[str, Any]) -> Settings:
    """An option that is None counts as not given."""
    given = {name: value for name, value in options.items() if value is not None}
    defaults, option = model.defaults, given.get
    default_graph = factor_scopes(defaults.graph, model)
    time_limit, exploration = option("time_limit"), option("exploration", defaults.exploration)
    simulations = option("simulations", MAX_SIMULATIONS if time_limit else defaults.simulations)
    particles = option("particles", defaults.particles_per_edge * len(default_graph))
    if time_limit is not None and check_float("time_limit", time_limit, 0) == 0:
        raise ValueError("time_limit must be above 0 seconds, not 0")
    switches = {name: check_bool(name, option(name, False)) for name in _NEEDS}
    for name, field in _NEEDS.items():
        if switches[name] and not declares(model, name):
            raise ValueError(f"{name} needs the model's {field}, and {model.name} declares none")
    if switches["block_filter"] and model.likelihood is None:
        raise ValueError(f"block_filter needs an observation likelihood, and {model.name} has none")
    settings = Settings(
        simulations=check_int("simulations", simulations, 1, MAX_SIMULATIONS),
        time_limit=time_limit,
        depth=min(check_int("depth", option("depth", defaults.depth), 1), max_cycles),
        exploration=None if exploration is None else check_float("exploration", exploration, 0),
        particles=check_int("particles", particles, 1),
        node_particles=check_int(
            "node_particles", option("node_particles", defaults.node_particles), 1
        ),
        resample_threshold=check_float("resample_threshold", option("resample_threshold", 2), 0),
        graph=factor_scopes(given["graph"], model) if "graph" in given else default_graph,
        maximizer=check_choice("maximizer", option("maximizer", defaults.maximizer), MAXIMIZERS),
        max_plus_iterations=check_int(
            "max_plus_iterations", option("max_plus_iterations", 10), 1, 10_000
        ),
        reuse_tree=check_bool("reuse_tree", option("reuse_tree", True)),
        on_deprivation=check_choice(
            "on_deprivation", option("on_deprivation", "random"), DEPRIVATION_RULES
        ),
        threads=check_int("threads", option("threads", 1), 1, 256),
        memory_limit=check_float("memory_limit", option("memory_limit", 1000), 1, 30_000),
        **switches,
    )
    # Two generations of states, and about six numbers more for each particle.
    check_fits(f"{particles:,} particles", particles * (8 * len(model.state_sizes) + 48))
    return settings


def declares(model: Model, option: str) -> bool:
    """Whether the model has what this option needs."""
    declared = getattr(model, _NEEDS[option])
    return len(declared) > 0 if option == "local_credit" else declared is not None


def check_fits(what: str, size: int) -> None:
    memory = psutil.virtual_memory().total
    if size > memory:
        raise ValueError(
            f"{what} need {size / MEGABYTE:,.0f} MB, and this machine has {memory / MEGABYTE:,.0f}"
        )
