"""Finding rewards that random play does not. All of it fades out well before training ends.

A *cell* is one value of one entry of the state, as in width-based planning (Lipovetzky and
Geffner, 2012). Only training sees the cells.

    novelty     An episode earns a bonus for each cell that it reaches and few others do.
    muting      At first ordinary rewards count for nothing, so that no cost puts the team off.
    restarts    Some episodes go on from a rare cell, as in Go-Explore (Ecoffet and others, 2021).
    leaning     In some, agents tend to repeat their actions.
    lockstep    In some, agents share their random numbers, and so tend to act together.
"""

import numpy as np

from mpomdp_agents.auto.learned.network import Network
from mpomdp_agents.auto.learned.recipe import Recipe
from mpomdp_agents.auto.learned.window import Window, new_moments
from mpomdp_envs.compiled import BoolMatrix, FloatMatrix, Floats, IntMatrix, Struct
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.structs import Longs
from mpomdp_envs.runtime import Runtime

_FORGETTING = 0.995  # of the counts, at each window
_MOST_KEPT = 256  # moments
_AGEING = 4  # After so many windows, a moment one step later in its episode may replace a kept one.
_PRIOR_VISITS = 10
_ORDINARY = 0.99  # the quantile of random play's rewards, up to which they are muted
_AVERAGING = 0.02  # the weight of a window in the rewards' variance
_IDLE_STEPS, _IDLE, _CUT_CHANCE = 4, 0.03, 0.7  # The second is a share of the usual surprise.
_UNUSED = -1


class Tally(Struct):
    episodes: float  # that began at a true start, as are those that `reached` counts
    reached: Floats  # [cell]
    visits: Floats  # [cell], in steps of any episode
    seen: BoolMatrix  # [episode of the batch, cell]
    # For each kept moment:
    cell: Longs
    latest: Longs  # the step up to which another may replace it
    source: Longs  # the row of this window that replaces it


@compiled
def _count(
    tally: Tally, window: Window, cells: IntMatrix, last_step: int, novelty: FloatMatrix
) -> None:
    """`novelty` [row, stream] gets the bonus for arriving at each row."""
    batch, visits, steps = len(window.seeds), tally.visits, window.moments.steps
    per_stream = cells.shape[1] // novelty.shape[1]
    for row in range(len(cells)):
        if row < batch and not window.begins[row]:  # It ended the last window.
            continue
        seen, counts, rarest = tally.seen[row % batch], not window.restarted[row], cells[row, 0]
        if window.begins[row]:
            tally.episodes += counts
            for cell in range(len(seen)):
                seen[cell] = False
        for slot in range(cells.shape[1]):
            cell = cells[row, slot]
            visits[cell] += 1
            rarest = cell if visits[cell] < visits[rarest] else rarest
            if not seen[cell]:
                seen[cell] = True
                tally.reached[cell] += counts
                surprise = np.log((tally.episodes + 1) / (tally.reached[cell] + 1)) - 1
                novelty[row, slot // per_stream] += max(surprise, 0) * (not window.begins[row])
        place = rarest % len(tally.cell)
        held = tally.cell[place]
        # Earlier is better, as it leaves time to go on.
        is_better = steps[row] <= tally.latest[place] if held == rarest else True
        if held != rarest and held != _UNUSED:
            is_better = visits[rarest] < visits[held]
        if is_better and 0 < steps[row] < last_step:
            tally.cell[place], tally.latest[place], tally.source[place] = rarest, steps[row], row


class Explorer:
    def __init__(
        self,
        runtime: Runtime,
        network: Network,
        window: Window,
        n_cells: int,
        sampled: FloatMatrix,
        random: np.random.Generator,
    ) -> None:
        """`sampled` has the rewards [step, stream] of random play."""
        self._window, self.random = window, random
        self._max_cycles, batch = network.max_cycles, len(window.seeds)
        n_kept = int(np.clip(n_cells, 1, _MOST_KEPT))
        self._tally = Tally(
            reached=np.zeros(n_cells),
            visits=np.zeros(n_cells),
            seen=np.zeros((batch, n_cells), np.bool_),
            cell=np.full(n_kept, _UNUSED),
            latest=np.zeros(n_kept),
            source=np.zeros(n_kept),
        )
        self.kept = new_moments(runtime, network, n_kept)
        self._ordinary = np.quantile(sampled, _ORDINARY, axis=0)
        # The team's stream gets the bonus, unless the units have their own.
        self._paid = slice(int(sampled.shape[1] > 1), None)
        paid = sampled[:, self._paid]
        self._scale = max(paid.std(), 0.3 * abs(paid.mean())) or 1.0
        self._variance, self._windows = 0.0, 0
        sizes = np.diff(network.groups.firsts)
        # Shared numbers would spoil the draws within a capacity.
        self._free = network.groups.agents[np.repeat(sizes == 1, sizes)]
        self._leaders = np.tile(np.arange(runtime.model.n_agents), (batch, 1))

    def prepare(self, recipe: Recipe, strength: float) -> None:
        """Set up the next window. `strength` falls from 1 to 0."""
        window, random, tally = self._window, self.random, self._tally
        batch, chance = len(window.seeds), min(1, 2 * strength)
        window.lean[:] = np.linspace(0, recipe.lean * strength, batch)
        length = len(window.begins) / batch
        regrouped = np.flatnonzero(random.random(batch) < length / self._max_cycles / 2)
        self._leaders[regrouped] = self._regroup(len(regrouped), recipe.lockstep * chance)
        noise = random.random(window.noise.shape).reshape(-1, *self._leaders.shape)
        if strength and len(self._free) > 1:
            noise = noise[:, np.arange(batch)[:, None], self._leaders]
        window.noise[:] = noise.reshape(window.noise.shape)
        kept = np.flatnonzero(tally.cell != _UNUSED)
        window.restarting[:] = random.random(batch) < recipe.restarts * chance * bool(len(kept))
        if len(restarting := np.flatnonzero(window.restarting)):
            weights = np.cumsum(1 / (tally.visits[tally.cell[kept]] + _PRIOR_VISITS))
            chosen = weights.searchsorted(random.random(len(restarting)) * weights[-1])
            window.restarts.take(restarting, self.kept, kept[chosen])

    def drop_kept(self) -> None:
        self._tally.cell[:] = _UNUSED

    def _regroup(self, count: int, chance: float) -> np.ndarray:
        """[episode, agent]: whose random number it takes."""
        leaders, free = np.tile(np.arange(self._leaders.shape[1]), (count, 1)), self._free
        if len(free) > 1:
            n_groups = self.random.integers(1, len(free) // 2 + 2, (count, 1))
            joined = free[self.random.integers(n_groups, size=(count, len(free)))]
            leaders[:, free] = np.where(self.random.random((count, 1)) < chance, joined, free)
        return leaders

    def reshape(
        self, rewards: np.ndarray, cells: IntMatrix, recipe: Recipe, strength: float
    ) -> None:
        """Take note of the last window, and change its `rewards` [step, episode, stream]."""
        if not cells.size:
            return
        tally, paid = self._tally, rewards[..., self._paid]
        self._windows += 1
        tally.episodes *= _FORGETTING
        tally.reached[:] *= _FORGETTING
        tally.visits[:] *= _FORGETTING
        tally.latest[:] += self._windows % _AGEING == 0
        tally.source[:] = _UNUSED
        novelty = np.zeros((len(cells), paid.shape[2]))
        _count(tally, self._window, cells, self._max_cycles - 2, novelty)
        renewed = np.flatnonzero(tally.source != _UNUSED)
        self.kept.take(renewed, self._window.moments, tally.source[renewed])
        # The bonus keeps up with the rewards, or the first that is found would end the search.
        self._variance += _AVERAGING * (paid.var() - self._variance)
        self._scale = max(self._scale, self._variance**0.5)
        muting, bonus = recipe.muting * max(2 * strength - 1, 0), recipe.novelty * strength
        rewards += muting * np.maximum(self._ordinary - rewards, 0)
        paid += bonus * self._scale * novelty[rewards.shape[1] :].reshape(paid.shape)

    def cut_idle(self, advantages: np.ndarray, goes_on: np.ndarray) -> None:
        """End most episodes in which nothing surprises the critic any more, as after a goal."""
        squares, recent = advantages.sum(axis=2) ** 2, slice(-_IDLE_STEPS, None)
        idle = (squares[recent].mean(axis=0) < _IDLE * squares.mean()) & goes_on[recent].all(axis=0)
        self._window.cut[:] = idle & (self.random.random(len(idle)) < _CUT_CHANCE)
