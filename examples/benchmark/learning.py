"""The CPU time to reach a fixed score: `auto`'s learner, and sb3-contrib's RecurrentPPO.

Our learner plans its run by its budget, so it starts afresh with larger budgets, and the first run
that reaches the score counts. RecurrentPPO trains on, and its first checkpoint that does counts.
Neither is charged for the scoring, or for compiling.
"""

import dataclasses
import math
import statistics
import time
from typing import NamedTuple

import numpy as np
import threadpoolctl
from timing import Rows, sized

import mpomdp_envs
from mpomdp_agents.auto.effort import SECOND, Effort, UnfitError
from mpomdp_agents.auto.learned import proposing
from mpomdp_agents.auto.learned.window import returns_of
from mpomdp_agents.auto.request import Request

EPISODES, GROWTH, PATIENCE = 500, 1.3, 60  # The last is in seconds.


class Problem(NamedTuple):
    name: str
    options: dict
    score: float
    # RecurrentPPO's best settings. `shared` is one network for each agent, on its own rewards.
    shared: bool
    rate: float
    epochs: int
    copies: int

    def model(self):
        """Without its guide, which our learner would imitate."""
        return dataclasses.replace(mpomdp_envs.make(self.name, **self.options).model, guide=None)


PROBLEMS = {
    "Fence 4": Problem("Fence-4", {}, 30, False, 2e-2, 1, 64),
    "FFG 8 with rare fires": Problem("FFG-8-rare", {}, -28, True, 2e-2, 1, 16),
    "CaptureTarget 2": Problem(
        "CaptureTarget", {"n_agents": 2, "size": 4}, 0.6, False, 5e-3, 2, 64
    ),
}


def our_seconds(problem: Problem, seed: int) -> float:
    model, work = problem.model(), 0.5 * SECOND
    while work < PATIENCE * SECOND:
        request = Request(model, model.max_cycles, True, np.random.default_rng(seed))
        effort, work, started = Effort(work), GROWTH * work, time.process_time()
        try:
            network = proposing.learn(request, effort, proposing._divisions)[0].network
        except UnfitError:
            continue
        seconds, draws = time.process_time() - started, np.random.default_rng(0)
        seeds = np.arange(EPISODES)
        returns, _ = returns_of(request.runtime, network, seeds, draws if network.draws else None)
        if returns.mean() >= sized(problem.score, -math.inf):
            return seconds
    return math.inf


def _rows(problem: Problem, copies: int):
    from stable_baselines3.common.vec_env import VecEnv

    from mpomdp_envs.bridges.sb3 import AgentRows

    class TeamRows(AgentRows):
        """One row for each copy, with all of its agents' features and actions."""

        def __init__(self) -> None:
            super().__init__(problem.model(), copies)
            own, count = self.observation_space, self.vector.n_agents
            joined = type(own)(np.tile(own.low, count), np.tile(own.high, count))
            VecEnv.__init__(self, copies, joined, self.vector.single_action_space)

        def step_wait(self):
            seen, rewards, terminated, truncated, _ = self.vector.step(self._actions)
            return self._rows(seen), rewards[:, 0], terminated | truncated, [{}] * copies

    if problem.shared:
        return AgentRows(problem.model(), copies, local_rewards=True, agent_ids=True)
    return TeamRows()


def _their_score(learner, problem: Problem) -> float:
    """The better of drawing its actions and taking the likeliest."""
    rows, means = _rows(problem, sized(EPISODES, 2)), []
    model = rows.vector.model
    for deterministic in (True, False):
        rows.seed(0)
        seen, memory, running, total = rows.reset(), None, np.ones(rows.num_envs, bool), 0.0
        for step in range(model.max_cycles):
            actions, memory = learner.predict(seen, memory, deterministic=deterministic)
            seen, rewards, ended, _ = rows.step(actions)
            total += model.discount**step * rewards[running].sum()
            running &= ~ended
        means.append(total / rows.vector.num_envs)
    return max(means)


def their_curve(problem: Problem, seed: int):
    """Its seconds and its score, at each checkpoint."""
    import torch
    from sb3_contrib import RecurrentPPO
    from stable_baselines3.common.vec_env import VecNormalize

    torch.set_num_threads(1)
    rows = _rows(problem, sized(problem.copies, 2))
    discount, steps = rows.vector.model.discount, 20
    learner = RecurrentPPO(
        "MlpLstmPolicy",
        VecNormalize(rows, norm_obs=False, gamma=discount),
        learning_rate=problem.rate,
        n_steps=steps,
        batch_size=steps * rows.num_envs // 2,
        n_epochs=problem.epochs,
        gamma=discount,
        gae_lambda=0.8,
        ent_coef=0.01,
        policy_kwargs={"lstm_hidden_size": 32 if problem.shared else 64, "net_arch": [64]},
        seed=seed,
    )
    seconds = 0.0
    while True:
        started = time.process_time()
        while time.process_time() - started < max(0.15 * seconds, sized(0.5, 1e-3)):
            learner.learn(1, reset_num_timesteps=False)
        seconds += time.process_time() - started
        yield seconds, _their_score(learner, problem)


def their_seconds(problem: Problem, seed: int) -> float:
    for seconds, score in their_curve(problem, seed):
        if score >= sized(problem.score, -math.inf):
            return seconds
        if seconds > PATIENCE:
            return math.inf


def against_recurrent_ppo(repeats: int) -> Rows:
    with threadpoolctl.threadpool_limits(1):
        for title, problem in PROBLEMS.items():
            our_seconds(problem._replace(score=-math.inf), 0)
            seeds = range(min(repeats, 3))
            ours, theirs = zip(
                *((our_seconds(problem, seed), their_seconds(problem, seed)) for seed in seeds),
                strict=True,
            )
            own, other = (", ".join(f"{each:.1f}" for each in side) for side in (ours, theirs))
            yield (
                f"Learning to a return of {problem.score:g}, against RecurrentPPO, {title}",
                f"{statistics.median(theirs) / statistics.median(ours):.1f} times sooner",
                f"{own} s against {other} s, by seed",
            )
