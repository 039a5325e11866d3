"""Train BenchMARL's MAPPO or QMIX on a task, and score it on the way. Needs the `benchmarl` extra.

Run the same command again to resume, or with more --steps to go on.
"""

import argparse
import dataclasses
import math
import tempfile
import time
import tomllib
import warnings
from pathlib import Path

import numpy as np
import torch
from benchmarl.algorithms import MappoConfig, QmixConfig
from benchmarl.experiment import Callback, Experiment, ExperimentConfig
from benchmarl.models import GruConfig, MlpConfig
from torchrl.envs import RewardScaling
from torchrl.objectives import ValueEstimators

import mpomdp_agents
import mpomdp_envs
from mpomdp_envs.bridges.benchmarl import BenchMARLTask
from mpomdp_envs.bridges.torchrl import GROUP, TorchPolicy

ALGORITHMS = {"mappo": MappoConfig, "qmix": QmixConfig}
TASKS = {task.name: task for task in mpomdp_envs.TASKS.values()}


class ScaledTask(BenchMARLTask):
    """BenchMARL does not normalise values, and the tasks' returns differ a thousandfold."""

    def __init__(self, name: str, spread: float) -> None:
        super().__init__(name, {"agent_ids": True})
        scores = TASKS[name].scores
        self.scale = spread / (scores["auto"].discounted - scores["random"].discounted)

    def get_env_transforms(self, env) -> list:
        return [RewardScaling(0, self.scale, in_keys=[(GROUP, "reward")])]


class WholeHistories(Callback):
    """BenchMARL trains a GRU on each copy's steps of one round, from an empty memory.

    So each round must begin new episodes, or the agent would have acted with another memory.
    """

    def on_setup(self) -> None:
        self.experiment.collector.reset_at_each_iter = True

    def on_batch_collected(self, batch) -> None:
        # QMIX's target network reads the next observations, and must forget between episodes too.
        batch["next", "is_init"] = batch["is_init"].clone()


class Run:
    """Training goes in stages, from one checkpoint to the next.

    Every stage starts from the saved state and has a seed of its own. So a run that was stopped
    and resumed gives the same results as one that was not.
    """

    def __init__(self, flags: argparse.Namespace) -> None:
        self.flags = flags
        self.config = tomllib.loads(flags.config.read_text(encoding="utf-8"))
        self.env = mpomdp_envs.make(flags.task, observations="features", agent_ids=True)
        # BenchMARL unrolls a GRU over the steps that one copy plays in a round: a whole episode's.
        self.copies = math.ceil(self.config["training"]["steps_per_round"] / self.env.max_cycles)
        self.round_steps = self.copies * self.env.max_cycles
        name = f"{flags.task}-{flags.algorithm}-{flags.seed}"
        self.results, self.checkpoint = flags.out / f"{name}.jsonl", flags.out / f"{name}.pt"

    def load(self) -> dict:
        if not self.checkpoint.exists():
            return {"config": self.config, "rounds": 0}
        state = torch.load(self.checkpoint)
        if state["config"] != self.config:
            raise SystemExit(f"{self.checkpoint} has another configuration: choose another --out")
        return state

    def save(self, experiment: Experiment) -> None:
        parts = {name: part.state_dict() for name, part in learned_parts(experiment).items()}
        state = {"config": self.config, "rounds": experiment.n_iters_performed, "parts": parts}
        unfinished = self.checkpoint.with_suffix(".part")
        torch.save(state, unfinished)
        unfinished.replace(self.checkpoint)

    def experiment(self, state: dict, last_round: int, scratch: str) -> Experiment:
        training = self.config["training"]
        settings = {
            "gamma": self.env.discount,
            "max_n_frames": last_round * self.round_steps,
            "on_policy_collected_frames_per_batch": self.round_steps,
            "off_policy_collected_frames_per_batch": self.round_steps,
            "on_policy_n_envs_per_worker": self.copies,
            "off_policy_n_envs_per_worker": self.copies,
            "evaluation": False,
            "loggers": [],
            "create_json": False,
            "save_folder": scratch,
        }
        settings |= self.config["experiment"]
        if "replay_agent_steps" in training:
            most = max(training["replay_agent_steps"] // self.env.max_num_agents, self.round_steps)
            settings["off_policy_memory_size"] = min(settings["off_policy_memory_size"], most)
        experiment = Experiment(
            task=ScaledTask(self.flags.task, training["reward_scale"]),
            algorithm_config=configured(ALGORITHMS[self.flags.algorithm], self.config["algorithm"]),
            model_config=configured(GruConfig, self.config["actor"]),
            critic_model_config=configured(MlpConfig, self.config.get("critic", {})),
            seed=int(np.random.default_rng([self.flags.seed, state["rounds"]]).integers(2**31)),
            config=configured(ExperimentConfig, settings),
            callbacks=[WholeHistories()],
        )
        if self.flags.algorithm == "mappo":  # Usual in MAPPO, but BenchMARL has no setting for it.
            experiment.losses[GROUP].normalize_advantage = True
            experiment.losses[GROUP].normalize_advantage_exclude_dims = (-2,)
        if "td_lambda" in training:  # Likewise for QMIX (Hu and others, 2021).
            experiment.losses[GROUP].make_value_estimator(
                ValueEstimators.TDLambda, gamma=settings["gamma"], lmbda=training["td_lambda"]
            )
        if state["rounds"]:
            for name, part in learned_parts(experiment).items():
                part.load_state_dict(state["parts"][name])
            experiment.n_iters_performed = state["rounds"]
            experiment.total_frames = state["rounds"] * self.round_steps
        return experiment

    def score(self, experiment: Experiment, episodes: int) -> mpomdp_agents.Evaluation:
        policy = TorchPolicy(experiment.policy, experiment.test_env)
        result = mpomdp_agents.evaluate(
            self.env, lambda env: policy, episodes=episodes, progress=False
        )
        mpomdp_agents.save_results(
            result,
            self.results,
            label=self.config["training"]["label"],
            training_seed=self.flags.seed,
            training_steps=experiment.total_frames,
        )
        return result

    def train(self) -> None:
        flags = self.flags
        rounds = flags.steps // self.round_steps
        if not rounds:
            raise SystemExit(f"--steps must be at least one round of {self.round_steps} steps")
        stride = max(flags.every // self.round_steps, 1)
        flags.out.mkdir(parents=True, exist_ok=True)
        while (done := (state := self.load())["rounds"]) < rounds:
            last = min(done + stride, rounds)
            with tempfile.TemporaryDirectory() as scratch:
                experiment = self.experiment(state, last, scratch)
                began = time.process_time()
                experiment.run()
                speed = (last - done) * self.round_steps / (time.process_time() - began)
            # Scored before it is saved: a stage that is played twice counts once in a report.
            result = self.score(
                experiment, flags.episodes if last == rounds else flags.curve_episodes
            )
            self.save(experiment)
            print(
                f"{experiment.total_frames} steps: normalised score {result.normalized:.2f}, "
                f"{speed:.0f} steps a second of CPU time"
            )
        print(f"The results are in {self.results}")


def learned_parts(experiment: Experiment) -> dict:
    """BenchMARL's own checkpoints leave out the optimisers."""
    parts = {"networks": experiment.losses[GROUP], **experiment.optimizers[GROUP]}
    if not experiment.on_policy:
        parts["replay"] = experiment.replay_buffers[GROUP]
        parts["exploration"] = experiment.group_policies[GROUP][-1]
    return parts


def configured(kind, changes: dict):
    return dataclasses.replace(kind.get_from_yaml(), **changes)


def whole_number(least: int):
    def number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"{text} is less than {least}")
        return int(text)

    return number


def main(words: list[str] | None = None) -> None:
    parser, count = argparse.ArgumentParser(description=__doc__), whole_number(1)
    parser.add_argument("algorithm", choices=ALGORITHMS)
    parser.add_argument("task", choices=TASKS, metavar="task", help="such as MARS-5x5-2")
    parser.add_argument("--steps", type=count, required=True, help="environment steps, at most")
    parser.add_argument("--seed", type=whole_number(0), default=0, help="the training seed (0)")
    parser.add_argument("--every", type=count, default=50_000, help="steps a checkpoint (50000)")
    parser.add_argument("--episodes", type=count, default=200, help="to score the last one (200)")
    parser.add_argument("--curve-episodes", type=count, default=30, help="to score others (30)")
    parser.add_argument("--out", type=Path, default=Path("baselines"), help="a folder (baselines)")
    parser.add_argument("--config", type=Path, help="in place of the algorithm's .toml file")
    flags = parser.parse_args(words)
    flags.config = flags.config or Path(__file__).with_name(f"{flags.algorithm}.toml")
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", module="torch")  # about BenchMARL's use of older calls
    Run(flags).train()


if __name__ == "__main__":
    main()
