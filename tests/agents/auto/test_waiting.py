"""The default planner waits where waiting pays, as planners with short rollouts do not."""

import mpomdp_agents
import mpomdp_envs


class Ripening(mpomdp_envs.PythonModel):
    """Picking pays 1 and starts anew. Only waiting for the whole episode pays 100."""

    n_actions, observation_sizes, max_cycles, discount = (2,), (1,), 25, 1.0

    def start(self, rng):
        return 0

    def step(self, state, actions, rng):
        if actions[0] == 0:
            return 0, [0], 1.0, False
        return state + 1, [0], 100.0 * (state == 24), False


class Screening(mpomdp_envs.PythonModel):
    """Action 2 is a test that is right 65% of the time. The others name the state, and end it."""

    n_actions, observation_sizes, max_cycles, discount = (3,), (2,), 30, 1.0

    def start(self, rng):
        return int(rng.integers(2))

    def step(self, state, actions, rng):
        if actions[0] == 2:
            return state, [state if rng.random() < 0.65 else 1 - state], -0.2, False
        return state, [0], 20.0 if actions[0] == state else -100.0, True


def test_it_finds_a_reward_that_takes_the_whole_horizon_to_reach():
    result = mpomdp_agents.evaluate(Ripening(), "auto", episodes=2, progress=False)
    assert result.returns.tolist() == [100, 100]


def test_it_does_not_commit_on_weak_evidence():
    policy = mpomdp_agents.make("auto", Screening(), seed=0)
    actions = [policy([reading])[0] for reading in (0, 1, 1)]  # The first is the blank at reset.
    # After two readings the odds are 3.4 to 1, at which naming the state loses 7 on average.
    assert actions == [2, 2, 2]
    while actions[-1] == 2:
        actions.append(policy([1])[0])
    assert actions[-1] == 1 and len(actions) < 15
