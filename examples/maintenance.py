"""Maintaining a pumping station for three years, a month at a time. Money is in euros.

The model holds only the rules. Run this file to compare `auto` with the engineers' rule of thumb.
"""

import argparse

import mpomdp_agents
import mpomdp_envs

RUN, MEASURE, INSPECT, OVERHAUL = range(4)
GOOD, WORN, POOR, FAILED, NO_REPORT = range(5)

PUMPS = [  # flow in m³/h, age in years, the price of an overhaul
    (900, 22, 21_000),
    (900, 6, 18_000),
    (600, 17, 14_000),
    (600, 11, 13_000),
    (450, 2, 9_000),
    (450, 25, 12_000),
    (300, 14, 7_000),
    (300, 8, 6_500),
]
OUTPUT = [1.0, 0.96, 0.88, 0.0]  # the share of its flow that a pump gives, by condition
FEES = {MEASURE: 120, INSPECT: 900}  # a vibration reading, and opening the casing
REPORTS = {  # [action][condition]: the chances of a report of good, worn and poor
    MEASURE: [(0.75, 0.20, 0.05), (0.30, 0.50, 0.20), (0.10, 0.25, 0.65)],
    INSPECT: [(0.97, 0.03, 0.00), (0.03, 0.94, 0.03), (0.00, 0.03, 0.97)],
}
BREAKDOWN_FACTOR = 2.5  # on the price of an overhaul, once the pump has failed
SHORTFALL_PRICE = 80  # of hired pumping, for each m³/h that is missing for a month


class Station(mpomdp_envs.PythonModel):
    """A state is each pump's condition. Only a failure shows without looking."""

    max_cycles = 36
    discount = 0.995

    def __init__(self, pumps):
        self.pumps, each = pumps, range(len(pumps))
        self.demand = 0.8 * sum(flow for flow, _, _ in pumps)
        self.n_actions = [4 for _ in each]
        self.observation_sizes = [5 for _ in each]
        self.state_sizes = [4 for _ in each]
        self.state_blocks = mpomdp_envs.StateBlocks(
            block_of=list(each), observed=[[pump] * 4 for pump in each]
        )
        self.reward_terms = [[pump] for pump in each] + [list(each)]  # bills, then the shortfall

    def start(self, rng):
        return tuple(int(rng.binomial(2, age / 60)) for _, age, _ in self.pumps)

    def step(self, state, actions, rng):
        after, reports, rewards, supply = [], [], [], 0.0
        for (flow, age, price), condition, action in zip(self.pumps, state, actions, strict=True):
            if action == OVERHAUL:  # The pump is away for the month.
                rewards.append(-price * (BREAKDOWN_FACTOR if condition == FAILED else 1))
                condition = GOOD
            else:
                rewards.append(-FEES.get(action, 0))
                wear_chance = (0.03 + 0.002 * age) * (1 + condition / 2)
                if condition != FAILED and rng.random() < wear_chance:
                    condition += 1
                supply += flow * OUTPUT[condition]
            chances = report_chances(condition, action)
            reports.append(draw(chances, rng))
            after.append(condition)
        rewards.append(-SHORTFALL_PRICE * max(self.demand - supply, 0))
        return tuple(after), reports, rewards, False

    def likelihood(self, agent, observation, state, actions):
        return report_chances(state[agent], actions[agent]).get(observation, 0.0)


def report_chances(condition, action):
    if condition == FAILED:
        return {FAILED: 1.0}
    return dict(enumerate(REPORTS[action][condition])) if action in REPORTS else {NO_REPORT: 1.0}


def draw(chances, rng):
    left = rng.random()
    for report, chance in chances.items():
        if (left := left - chance) < 0:
            return report
    return max(chances, key=chances.get)  # only through rounding


def build(n_pumps=8):
    return Station([PUMPS[pump % len(PUMPS)] for pump in range(n_pumps)])


class RuleOfThumb(mpomdp_agents.Policy):
    """Measure each pump in turn every few months, and inspect it after a poor reading.

    Overhaul a failed pump at once, and one found poor in a month when no other is away.
    """

    def __init__(self, env, interval=2, seed=None):
        super().__init__(env, seed=seed)
        self.interval = interval

    def begin(self, observations):
        self.due = dict.fromkeys(observations, RUN)
        self.failed = []

    def update(self, actions, observations):
        self.failed = [pump for pump, (report,) in observations.items() if report == FAILED]
        for pump, (report,) in observations.items():
            if report == POOR:
                self.due[pump] = INSPECT if actions[pump] == MEASURE else OVERHAUL
            elif actions[pump] != RUN:
                self.due[pump] = RUN

    def decide(self, observations):
        away = self.failed or [pump for pump, job in self.due.items() if job == OVERHAUL][:1]
        actions = dict.fromkeys(away, OVERHAUL)
        for turn, (pump, job) in enumerate(self.due.items()):
            if job == RUN and (self.steps_left + turn) % self.interval == 0:
                job = MEASURE
            actions.setdefault(pump, RUN if job == OVERHAUL else job)
        return actions


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--short", action="store_true", help="play 3 episodes, not 1,000")
    episodes = 3 if parser.parse_args().short else 1000
    env = mpomdp_envs.make(build())
    for name, planner in (("rule of thumb", RuleOfThumb), ("auto", "auto")):
        result = mpomdp_agents.evaluate(env, planner, episodes=episodes, seed=0)
        print(f"{name:>13}: costs €{-result.mean:,.0f} ± {result.ci:,.0f}")


if __name__ == "__main__":
    main()
