"""Multi-agent RockSample (Smith and Simmons, 2004; Cai et al., 2021): options and structure."""

import functools
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from mpomdp_envs.compiled import FloatMatrix, IntMatrix
from mpomdp_envs.model import Model, PlannerDefaults, StateBlocks
from mpomdp_envs.problems import grid
from mpomdp_envs.problems import mars_rules as rules
from mpomdp_envs.problems.mars_guide import mars_guide
from mpomdp_envs.validation import check_bool, check_float, check_int, check_seed

FRESH = "fresh"
_Rocks = Sequence[Sequence[int]] | str
_MAX_FRESH_ROCKS = 256  # Every rover observes all their cells, at every step.
_MAX_ROVERS = 4096
_MAX_ROCKS = 4096
# fmt: off
_STANDARD_LAYOUTS = {
    (7, 8): [(2, 0), (0, 1), (3, 1), (6, 3), (2, 4), (3, 4), (5, 5), (1, 6)],
    (11, 11): [(0, 3), (0, 7), (1, 8), (2, 4), (3, 3), (3, 8), (4, 3), (5, 8), (6, 1), (9, 3),
               (9, 9)],
    (15, 15): [(0, 4), (0, 8), (1, 10), (3, 5), (4, 4), (4, 10), (5, 3), (7, 10), (7, 1), (14, 5),
               (11, 12), (12, 2), (2, 6), (6, 14), (9, 11)],
}
# fmt: on


def mars_model(
    *,
    n_agents: Annotated[int, "the size of the team"] = 3,
    size: Annotated[int, "the side of the grid"] = 15,
    n_rocks: Annotated[int | None, "the number of rocks: 15, unless rocks lists them"] = None,
    rocks: Annotated[_Rocks | None, "cells as [[2,0],[0,1]]; 'fresh' redraws at reset"] = None,
    layout_seed: Annotated[int | None, "draws the rocks' cells"] = None,
    penalty: Annotated[float, "the cost of a futile action"] = 1.0,
    mask: Annotated[bool, "mask futile actions"] = True,
    exit_reward: Annotated[float, "for leaving to the east"] = 10.0,
    rock_reward: Annotated[float, "for a good rock, and the cost of a bad one"] = 10.0,
    half_distance: Annotated[float, "at which the sensor's efficiency halves"] = 20.0,
    max_cycles: Annotated[int, "steps in an episode"] = 40,
    discount: Annotated[float, "the discount factor"] = 0.95,
) -> Model:
    """Rovers sense rocks from afar, sample the good ones, and leave to the east."""
    n_agents = check_int("n_agents", n_agents, 1, _MAX_ROVERS)
    size = check_int("size", size, 1, grid.MAX_SIZE)
    start_rows = [(2 * rover + 1) * size // (2 * n_agents) for rover in range(n_agents)]
    count = 15 if n_rocks is None else n_rocks
    fresh = isinstance(rocks, str) and rocks == FRESH
    if rocks is None:
        cells = _layout(size, count, layout_seed, start_rows)
    elif layout_seed is not None:
        raise ValueError("give either rocks or layout_seed, not both")
    elif fresh:
        most = min(size * size - len(set(start_rows)), _MAX_FRESH_ROCKS)
        count = check_int(f"n_rocks on a fresh map of size {size}", count, 0, most)
        cells = np.zeros((count, 2), np.int32)
    else:
        cells = _given_cells(size, n_rocks, rocks)
    rock_at = np.full((size + 1, size), rules.NO_ROCK)
    if fresh:
        rock_at[:] = 0  # Any cell may hold a rock.
    else:
        rock_at[cells[:, 0], cells[:, 1]] = np.arange(len(cells))
    map_sizes = [size] * cells.size * fresh
    distances = np.hypot(*np.indices((size, size)))
    params = (rules.FreshMars if fresh else rules.Mars)(
        size=size,
        rocks=cells,
        rock_at=rock_at,
        start_rows=start_rows,
        accuracy=(1 + 2 ** (-distances / check_float("half_distance", half_distance, 1e-9))) / 2,
        exit_reward=check_float("exit_reward", exit_reward),
        effects=rules.effect_table(rock_at),
        rewards=rules.effect_rewards(check_float("penalty", penalty, 0), exit_reward),
        rock_reward=check_float("rock_reward", rock_reward),
        masked=check_bool("mask", mask),
        powers=check_float("discount", discount, 0, 1) ** np.arange(4 * size + 4.0),
        west_to_east=np.argsort(cells[:, 0], kind="stable"),
    )
    rock_blocks = list(range(1, len(cells) + 1))
    return Model(
        name="MARS",
        params=params,
        n_actions=[rules.FIRST_SENSE + len(cells)] * n_agents,
        observation_sizes=[(3, size + 1, size, *map_sizes)] * n_agents,
        state_sizes=[size + 1, size] * n_agents + [2] * len(cells) + map_sizes,
        start=rules.start,
        step=rules.step,
        likelihood=rules.likelihood,
        first_observations=rules.first_observations,
        start_given=rules.start_given,
        mask=rules.mask if mask else None,
        rollout=rules.rollout,
        reward_terms=[[rover] for rover in range(n_agents)],
        state_blocks=StateBlocks(
            block_of=[0] * (2 * n_agents) + rock_blocks + [0] * len(map_sizes),
            observed=np.tile([0] * rules.FIRST_SENSE + rock_blocks, (n_agents, 1)),
        ),
        guide=mars_guide(n_agents, len(cells), fresh),
        blind=functools.partial(_drive_east, n_agents),
        features=functools.partial(_rocks_from_here, size, None if fresh else cells),
        discount=discount,
        max_cycles=max_cycles,
        defaults=PlannerDefaults(
            simulations=10_000,
            depth=25,
            exploration=1.25,
            particles_per_edge=100,
            graph=grid.default_graph(n_agents),
        ),
    )


def _drive_east(n_agents: int, step: int) -> list[int]:
    return [grid.EAST] * n_agents


def _rocks_from_here(size: int, cells: IntMatrix | None, observations: IntMatrix) -> FloatMatrix:
    """How far east of the rover each rock lies, then how far north, then whether it is here."""
    flat = observations[:, rules.OWN_MAP :] if cells is None else cells.reshape(1, -1)
    east = flat[:, 0::2] - observations[:, grid.OWN_X, None]
    north = flat[:, 1::2] - observations[:, grid.OWN_Y, None]
    return np.concatenate([east / size, north / size, (east | north) == 0], axis=1)


def _layout(size: int, n_rocks: int, layout_seed: int | None, start_rows: list[int]) -> IntMatrix:
    n_rocks = check_int("n_rocks", n_rocks, 0, _MAX_ROCKS)
    if check_seed("layout_seed", layout_seed) is None and (size, n_rocks) in _STANDARD_LAYOUTS:
        return np.array(_STANDARD_LAYOUTS[size, n_rocks], np.int32)
    # Cells are numbered x * size + y, so a start's number is its row.
    free = np.setdiff1d(np.arange(size * size), start_rows)
    check_int(f"n_rocks on a map of size {size}", n_rocks, 0, len(free))
    chosen = np.random.default_rng(layout_seed or 0).choice(free, n_rocks, replace=False)
    return np.stack(np.divmod(chosen, size), axis=1).astype(np.int32)


def _given_cells(size: int, n_rocks: int | None, rocks: Any) -> IntMatrix:
    try:
        pairs = [(x, y) for x, y in rocks]
    except (TypeError, ValueError):
        cause = f"rocks must be {FRESH!r} or a list of (x, y) cells, not {rocks!r:.200}"
        raise ValueError(cause) from None
    check_int("the number of rocks", len(pairs), 0, _MAX_ROCKS)
    if n_rocks is not None and n_rocks != len(pairs):
        raise ValueError(f"n_rocks is {n_rocks!r}, but rocks lists {len(pairs)} cells")
    seen = set()
    for pair in pairs:
        for coordinate in pair:
            check_int(f"each coordinate of the rock {pair}", coordinate, 0, size - 1)
        if pair in seen:
            raise ValueError(f"rocks lists the cell {pair} twice; cells must be distinct")
        seen.add(pair)
    return np.array(pairs, np.int32).reshape(-1, 2)
