"""What `auto` adds to a model's guide, measured more tightly than paired episodes can.

    python examples/gain_over_guide.py FFG n_agents=16 --episodes 400
    python examples/gain_over_guide.py MARS n_agents=1 size=7 n_rocks=8 --particles 20000

The difference between two policies' returns is the expected sum, along the first one's episodes, of
its actions' advantages under the second (Kakade and Langford, 2002). Wherever `auto` leaves the
guide, this plays both actions through fresh scenarios, with the guide acting from then on.

The scenarios start from the true state, which is unbiased for any model. With --particles they
start from a block filter that `auto` never sees, which has far less variance, and is right where
the blocks are independent, as in MARS.
"""

import argparse
import ast
import time

import numpy as np

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents.auto.scenarios import play
from mpomdp_agents.beliefs.filters import BlockFilter
from mpomdp_agents.beliefs.sampling import Sampler, load_sampler
from mpomdp_agents.policies.baselines import guided_actions
from mpomdp_agents.simulation.stepping import Root, new_simulation
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.rng import draw_seed, mix
from mpomdp_envs.runtime import calls
from mpomdp_envs.runtime.inputs import read_actions, read_observations

SCENARIOS = 500


@compiled
def returns_of(simulation, actions, seed, returns):
    for index in range(len(returns)):
        returns[index] = play(simulation, mix(seed ^ index), actions)[0]


class Judge:
    """Follows an episode with a guide's memory and a belief of its own."""

    def __init__(self, env, particles, random):
        self.env, self.random, self.runtime = env, random, env.model.bind()
        self.root = Root(belief=Sampler(), memory=np.zeros(env.model.guide.memory_size))
        self.simulation = new_simulation(self.runtime, self.root, 0, False, True)
        everyone = (tuple(range(env.model.n_agents)),)
        self.filter = BlockFilter(self.runtime, everyone, particles, 2) if particles else None

    def observe(self, observations, actions=None):
        rules, root = self.runtime.rules, self.root
        root.observations = read_observations(self.env.model, observations)
        if actions is None:
            root.depth = self.env.max_cycles
            calls.start_guide(rules, root.observations, root.memory)
        else:
            root.depth -= 1
            calls.update_guide(rules, root.memory, actions, root.observations)
        if self.filter is None:
            load_sampler(root.belief, self.runtime.encode([self.env.state()]), np.ones(1))
            return
        if actions is None:
            self.filter.start(root.observations, draw_seed(self.random))
        else:
            self.filter.update(actions, root.observations, draw_seed(self.random))
        assert not self.filter.empty, "the judge needs more particles"
        load_sampler(root.belief, self.filter.states, self.filter.weights)

    def guide_actions(self):
        return guided_actions(self.runtime, self.root.memory, self.random)

    def returns(self, actions, seed, count):
        returns = np.empty(count)
        returns_of(self.simulation, actions, seed, returns)
        return returns

    def guide_returns(self, count):
        """From the start distribution, one scenario for each start."""
        starts = self.runtime.encode(self.env.sample_starts(count, self.random))
        load_sampler(self.root.belief, starts, np.ones(count))
        return self.returns(self.guide_actions(), draw_seed(self.random), count)


def episode(env, seed, arguments):
    """The guide's mean return, `auto`'s gain over it, and its decision times."""
    random = np.random.default_rng([seed, 1])
    policy = mpomdp_agents.make("auto", env, seed=draw_seed(random))
    judge = Judge(env, arguments.particles, random)
    observations, _ = env.reset(seed=seed)
    judge.observe(observations)
    base = judge.guide_returns(arguments.guide_episodes // arguments.episodes + 1).mean()
    judge.observe(observations)
    gain, weight, seconds = 0.0, 1.0, []
    while env.agents:
        started = time.process_time()
        chosen = read_actions(env.model, policy(observations))
        seconds.append(time.process_time() - started)
        guided, scenarios = judge.guide_actions(), draw_seed(random)
        if (chosen != guided).any():
            own, other = (judge.returns(each, scenarios, SCENARIOS) for each in (chosen, guided))
            gain += weight * (own - other).mean()
        observations, weight = env.step(chosen)[0], weight * env.discount
        if env.agents:
            judge.observe(observations, chosen)
    return base, gain, seconds


def interval(values):
    return f"{np.mean(values):.2f} ± {1.96 * np.std(values, ddof=1) / len(values) ** 0.5:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problem")
    parser.add_argument("options", nargs="*", metavar="NAME=VALUE")
    parser.add_argument("--episodes", type=int, default=50)
    parser.add_argument("--guide-episodes", type=int, default=500_000)
    parser.add_argument("--particles", type=int, default=0)
    parser.add_argument("--random-layouts", action="store_true", help="of MARS, one an episode")
    arguments = parser.parse_args()
    pairs = (option.split("=") for option in arguments.options)
    options = {name: ast.literal_eval(value) for name, value in pairs}
    results = []
    for seed in range(arguments.episodes):
        layout = {"layout_seed": 1000 + seed} if arguments.random_layouts else {}
        env = mpomdp_envs.make(arguments.problem, **options, **layout)
        results.append(episode(env, seed, arguments))
    bases, gains, seconds = zip(*results, strict=True)
    warm = np.concatenate(seconds[1:])  # The first episode loads the machine code.
    print(
        f"{arguments.problem} {' '.join(arguments.options)}: guide {interval(bases)}, "
        f"gain {interval(gains)}, auto {interval(np.add(bases, gains))}, "
        f"seconds a decision {warm.mean():.3f} (at most {warm.max():.3f})"
    )


if __name__ == "__main__":
    main()
