"""Save a planner's episodes on a task as a Minari dataset, for offline learning.

It needs `pip install '.[minari]'`. The planner is central, so the dataset is of the Gymnasium
view: the team's joined features, and its joint action.
"""

import argparse

import gymnasium
import minari
import numpy as np
from minari.data_collector import EpisodeBuffer

import mpomdp_agents
import mpomdp_envs


def as_buffer(episode: mpomdp_agents.Trajectory) -> EpisodeBuffer:
    before_the_end = [False] * (len(episode.actions) - 1)
    return EpisodeBuffer(
        seed=episode.seed,
        observations=np.array(episode.observations),
        actions=np.array(episode.actions),
        rewards=episode.rewards,
        terminations=[*before_the_end, episode.terminated],
        truncations=[*before_the_end, not episode.terminated],
        infos={key: np.array([info[key] for info in episode.infos]) for key in episode.infos[0]},
    )


def main() -> None:
    tasks = {task.name: task for task in mpomdp_envs.TASKS.values()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--planner", default="auto")
    parser.add_argument("--episodes", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    flags = parser.parse_args()

    task = tasks[flags.task]
    env = gymnasium.make(task.id, observations="features")
    result = mpomdp_agents.evaluate(
        env, flags.planner, episodes=flags.episodes, jobs=flags.jobs, trajectories=True
    )
    dataset = minari.create_dataset_from_buffers(
        f"mpomdp/{task.name}/{flags.planner}-v0",
        [as_buffer(episode) for episode in result.trajectories],
        env=env,
        eval_env=env,
        algorithm_name=flags.planner,
        description=f"{flags.planner} on {task.id}, with normalised score {result.normalized:.2f}",
        ref_min_score=task.scores["random"].undiscounted,
        ref_max_score=task.scores["auto"].undiscounted,
    )
    print(f"wrote {dataset.id}: {dataset.total_episodes} episodes, {dataset.total_steps} steps")


if __name__ == "__main__":
    main()
