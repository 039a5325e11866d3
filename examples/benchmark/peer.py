"""Our POMCP against pomdp-py's, each on its own RockSample(11,11)."""

import random

from timing import Rows, first_decision, medians, seconds_of, sized

import mpomdp_envs

DEPTH, EXPLORATION = 25, 10.0


def against_pomdp_py(repeats: int) -> Rows:
    import pomdp_py
    from pomdp_py.problems.rocksample import rocksample_problem as rocksample

    simulations = sized(10_000, 50)
    env = mpomdp_envs.make("MARS", n_agents=1, size=11, n_rocks=11)
    cells = {(x, y): rock for rock, (x, y) in enumerate(env.model.params.rocks.tolist())}
    random.seed(0)  # pomdp-py draws from the global generator.

    def theirs() -> float:
        start = rocksample.State((0, 5), tuple(rocksample.RockType.random() for _ in cells), False)
        belief = rocksample.init_particles_belief(len(cells), 200, start)
        agent = rocksample.RockSampleProblem(11, len(cells), start, cells, belief).agent
        planner = pomdp_py.POMCP(
            max_depth=DEPTH,
            discount_factor=env.discount,
            num_sims=simulations,
            exploration_const=EXPLORATION,
            rollout_policy=agent.policy_model,
        )
        return seconds_of(planner.plan, agent) / planner.last_num_sims

    ours = first_decision(
        "pomcp", env, simulations=simulations, depth=DEPTH, exploration=EXPLORATION, particles=200
    )
    own, other = medians(min(repeats, 3), ours, theirs)
    yield (
        "POMCP on RockSample(11,11), against pomdp-py",
        f"{other / own:.0f} times",
        f"{1 / own:,.0f} against {1 / other:,.0f} simulations/s",
    )
