"""Runs of training, and the choice between them.

A few fresh learners each have a short run, with another recipe or another division of the team.
The best then goes on, unless it is no better than a constant action: then more fresh ones try.
Each run is checked several times on the same episodes, and its best weights are kept, since a
policy can get worse again.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpomdp_agents.auto import forking
from mpomdp_agents.auto.baselines import make_baselines
from mpomdp_agents.auto.effort import SECOND, Effort, UnfitError
from mpomdp_agents.auto.learned import recipe as recipes
from mpomdp_agents.auto.learned.critic import Appraiser
from mpomdp_agents.auto.learned.design import Design
from mpomdp_agents.auto.learned.learner import Learner
from mpomdp_agents.auto.learned.network import WEIGHTS, Network, snapshot
from mpomdp_agents.auto.learned.recipe import Recipe
from mpomdp_agents.auto.learned.window import returns_of
from mpomdp_agents.auto.trial import fresh_seeds, sure_lead
from mpomdp_envs.compiled import Floats
from mpomdp_envs.compiled.rng import draw_seed, mix

_FEWEST_UPDATES = 150  # in all. With fewer, a network is still little better than random play.
_BRIEF_WORK = 1.4 * SECOND  # Less is too little to divide among several runs.
_PLAIN_SHARE, _FRESH_SHARE = 0.2, 0.64  # of the work: a plain run, and all runs but the polishing
_PATIENT_SHARE, _CONSTANT_SHARE = 0.16, 0.01
_CHECKS = 4  # in a run
_CHECK_SHARE = 0.006  # of the work, for each
_FEWEST_CHECKED, _MOST_CHECKED = 8, 1000  # episodes
_WANTED_UPDATES = 4000  # in all. The batch shrinks to allow so many, or grows if there are more.
_SMALLEST_BATCH, _LARGEST_BATCH, _MOST_ROWS = 4, 128, 1024  # The last counts each unit.
_SMALLEST_SHARE = 2  # of a batch, for one process
_APART = 4  # updates between two means of the processes' weights
_MARGIN, _SURE = 0.5, 2  # standard errors
_NEGLIGIBLE = 0.005  # of what training has gained


class Checkpoint(NamedTuple):
    network: Network
    returns: Floats  # in the episodes of the check
    learner: Learner
    appraiser: Appraiser
    began: Recipe = recipes.PLAIN  # that of its first run


class Trainer:
    def __init__(
        self, designs: Sequence[Design], effort: Effort, random: np.random.Generator
    ) -> None:
        """Where the `designs` do equally well, the first is kept."""
        self._effort, self._random, self._work = effort, random, effort.left
        self._designs = [each for each in designs if self._affords(each)]
        if not self._designs:
            raise UnfitError(
                f"the work does not suffice for {_FEWEST_UPDATES} updates of a network"
            )
        dearest = max(each.episode_cost() for each in self._designs)
        count = effort.share(_CHECK_SHARE).affords(dearest, _MOST_CHECKED)
        self._seeds = fresh_seeds(random, max(count, _FEWEST_CHECKED))
        self._untrained = 0.0  # the mean return of random play
        self.steps, self.stopped_early = 0, False

    def _affords(self, design: Design) -> bool:
        checks = 4 * _CHECKS * _FEWEST_CHECKED * design.episode_cost()
        return _FEWEST_UPDATES * design.update_cost(_SMALLEST_BATCH) + checks <= self._work

    def train(self) -> Checkpoint:
        if self._work < _BRIEF_WORK and self._designs[0].runtime.model.guide is None:
            # Weights that agents share, which come last, learn soonest.
            return self._run(self._learner(self._designs[-1]), recipes.BRISK, 1)
        learners = [self._learner(design) for design in self._designs]
        self._untrained = self._check(learners[0], draws=True).returns.mean()
        share = _PLAIN_SHARE / len(learners) ** 0.5
        plain = _best([self._run(each, recipes.PLAIN, share) for each in learners])
        design, share = plain.learner.design, _FRESH_SHARE - share * len(learners)
        # A guide shows where the rewards are, so with one nothing needs exploring.
        second = recipes.IMITATING if design.runtime.model.guide else recipes.EXPLORING
        other = self._run(self._learner(design), second, share)
        best, constant = _best([plain, other]), self._constant_returns(design)
        if self._is_stuck(best, constant):
            best = _best([best, self._run(self._learner(design), recipes.PATIENT, _PATIENT_SHARE)])
        else:  # Two learners that end alike, by different ways, have found what there is to find.
            self.stopped_early = self._are_level(plain, other)
        if self._is_stuck(best, constant):
            best = _best([best, self._run(self._learner(design), recipes.EXPLORING, self._rest())])
        elif not self.stopped_early:
            _restore(best.learner, best.network)
            polished = self._run(best.learner, recipes.POLISHING, self._rest())
            best = _best([polished._replace(began=best.began), best])
        _restore(best.learner, best.network)
        # Where looking needs some luck, the likeliest action can be a rut.
        drawing = self._check(best.learner, draws=True)._replace(began=best.began)
        return drawing if sure_lead(drawing.returns, best.returns, _SURE) > 0 else best

    def _rest(self) -> float:
        return self._effort.left / self._work

    def _constant_returns(self, design: Design) -> list[float]:
        """Those of the best constant action, in the episodes of the checks."""
        finding = Effort(_CONSTANT_SHARE * self._work, self._effort.report)
        random = np.random.default_rng(self._seeds[0])
        constant = make_baselines(design.runtime, design.max_cycles, finding, random)[0]
        seeds = np.array([mix(seed) for seed in self._seeds])  # as a window does
        return constant.play(seeds, Effort(np.inf, self._effort.report))

    def _is_stuck(self, best: Checkpoint, constant: list[float]) -> bool:
        """Random play costs so much that learners readily settle on doing nothing."""
        return sure_lead(best.returns, constant, _SURE) <= self._negligible(best)

    def _learner(self, design: Design) -> Learner:
        return Learner(design, self._sharing(design)[0], self._random)

    def _sharing(self, design: Design) -> tuple[int, int]:
        """The episodes that each process plays at a time, and the number of processes."""
        fixed = design.update_cost(0)
        each = design.update_cost(1) - fixed
        batch = max(self._work / _WANTED_UPDATES - fixed, fixed) / each
        largest = min(_LARGEST_BATCH, _MOST_ROWS // design.units.links.n_units)
        batch = max(min(int(batch), largest), _SMALLEST_BATCH)
        size = min(forking.processes(), batch // _SMALLEST_SHARE)
        return round(batch / size), size

    def _run(self, learner: Learner, recipe: Recipe, share: float) -> Checkpoint:
        """The best of its checks, which begin once exploring has faded."""
        cost = learner.design.update_cost(math.prod(self._sharing(learner.design)))
        checking = _CHECKS * len(self._seeds) * learner.design.episode_cost()
        count = max(int((share * self._work - checking) / cost), _CHECKS)
        due = np.unique((np.linspace(recipe.fade, 1, _CHECKS) * (count - 1)).round())
        checked, start = list[Checkpoint](), snapshot(learner.network)
        learner.drop_episodes()
        for progress in np.split(np.arange(count) / count, due[:-1].astype(int) + 1):
            if not self._update(learner, recipe, progress.tolist(), cost):
                break
            checked.insert(0, self._check(learner))
            learner.drop_episodes()
            if len(checked) > 2 and self._are_level(checked[0], checked[2]):
                break
        if not checked:
            _restore(learner, start)
        return _best(checked or [self._check(learner)])._replace(began=recipe)

    def _update(self, learner: Learner, recipe: Recipe, progress: list[float], cost: float) -> bool:
        """Once for each entry of `progress`. It returns whether the numbers stayed finite.

        Each process learns from its own episodes, and they often take the mean of their weights
        (Stich, 2019). That cancels noise by which Adam has divided, so the rate makes up for it.
        """
        size = self._sharing(learner.design)[1]
        recipe, apart = recipe._replace(rate=recipe.rate * size**0.5), _APART if size > 1 else 1

        def work(crew: forking.Crew) -> bool:
            if crew.rank:
                learner.reseed(np.random.default_rng([crew.rank, draw_seed(self._random)]))
            for first in range(0, len(progress), apart):
                some = progress[first : first + apart]
                soundness = np.array(float(all(learner.update(recipe, each) for each in some)))
                crew.average([soundness, *learner.shared_arrays()])
                if crew.rank == 0:
                    self._effort.spend(cost * len(some))
                    self.steps += recipes.WINDOW * learner.batch * size * len(some)
                if soundness < 1:
                    return False
            return True

        return forking.together(work, size)

    def _check(self, learner: Learner, draws: bool = False) -> Checkpoint:
        design, network = learner.design, snapshot(learner.network, draws)
        size = max(_MOST_ROWS // 4 // network.links.n_units, 1)
        size = min(size, math.ceil(len(self._seeds) / forking.processes()))
        random = self._random if draws else None
        play = functools.partial(returns_of, design.runtime, network, random=random)
        batches = np.split(self._seeds, range(size, len(self._seeds), size))
        returns, steps = zip(*forking.shared_out(play, batches), strict=True)
        self._effort.spend(sum(steps) * (design.acting_cost() + design.step_cost))
        return Checkpoint(network, np.concatenate(returns), learner, learner.appraiser())

    def _are_level(self, one: Checkpoint, other: Checkpoint) -> bool:
        """Whether each is surely within a negligible gap of the other."""
        pairs = (one.returns, other.returns), (other.returns, one.returns)
        return all(sure_lead(*pair, _SURE) >= -self._negligible(one) for pair in pairs)

    def _negligible(self, checkpoint: Checkpoint) -> float:
        return float(_NEGLIGIBLE * abs(checkpoint.returns.mean() - self._untrained))


def _restore(learner: Learner, network: Network) -> None:
    for name in WEIGHTS:
        getattr(learner.network, name)[:] = getattr(network, name)


def _best(checked: Sequence[Checkpoint]) -> Checkpoint:
    """The first, unless another leads it by a margin."""
    best = checked[0]
    for each in checked[1:]:
        best = each if sure_lead(each.returns, best.returns, _MARGIN) > 0 else best
    return best
