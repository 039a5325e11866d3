"""`check_model` on what a model declares about itself: blocks, terms, masks and names."""

import dataclasses

import numpy as np
import pytest
from own_models import Doors, example, variant

import mpomdp_envs
from mpomdp_envs import PlannerDefaults, StateBlocks, check_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
Machines = example("machines_python")["Machines"]


def built_in(name, **options):
    return mpomdp_envs.make(name, **options).model


def with_blocks(model, block_of=lambda given: given, observed=lambda given: given):
    blocks = model.state_blocks
    changed = StateBlocks(
        block_of=block_of(np.array(blocks.block_of)), observed=observed(np.array(blocks.observed))
    )
    return dataclasses.replace(model, state_blocks=changed)


@pytest.mark.parametrize(
    "model",
    [built_in("FFG", n_agents=9), built_in("MARS", size=5, n_rocks=4), built_in(Machines)],
    ids=["FFG", "MARS", "Machines"],
)
class TestBlocks:
    def test_the_right_ones_pass(self, model):
        assert check_model(model, steps=200) is None

    @pytest.mark.parametrize(
        "mistake",
        [
            {"observed": lambda given: (given + 1) % (given.max() + 1)},
            {"observed": lambda given: given - 1},
            {"observed": lambda given: np.full_like(given, -1)},
            {"block_of": lambda given: np.roll(given, 1)},
        ],
    )
    def test_wrong_ones_are_named(self, model, mistake):
        with pytest.raises(ValueError, match=r"state_blocks says .* set observed\[\d\]\[\d\] to"):
            check_model(with_blocks(model, **mistake), steps=200)


def test_the_fix_is_the_right_block():
    model = with_blocks(built_in(Machines), observed=lambda given: np.roll(given, 1, axis=0))
    with pytest.raises(ValueError, match=r"block 1, but .*\[0, 1, 2\].*observed\[0\]\[0\] to 0"):
        check_model(model, steps=200)


def test_a_block_that_matters_but_is_always_known_gets_a_warning():
    model = with_blocks(built_in("MARS", size=5, n_rocks=4), observed=np.zeros_like)
    with pytest.warns(UserWarning, match="tells about block 0, but"):
        check_model(model, steps=200)


def test_a_changed_state_is_found_though_rows_hold_copies():
    def step(self, state, actions, rng):
        after, *rest = Machines.step(self, state, actions, rng)
        state[:] = after
        return state, *rest

    model = variant(Machines, start=lambda self, rng: [True] * 6, step=step)
    with pytest.raises(ValueError, match="changes its input `state`"):
        check_model(model, steps=100)


@pytest.mark.parametrize("model", [built_in("FFG", n_agents=6), built_in(Machines)])
def test_reward_terms_in_the_wrong_order_are_named(model):
    terms = [*model.reward_terms[2:], *model.reward_terms[:2]]
    with pytest.raises(ValueError, match="reward_terms lists the agents"):
        check_model(dataclasses.replace(model, reward_terms=terms), steps=300)


def test_reward_terms_are_judged_by_the_few_steps_that_pay():
    model = built_in("MARS", n_agents=2, size=40, n_rocks=4)
    check_model(model, steps=300)
    with pytest.raises(ValueError, match="reward_terms lists the agents"):
        check_model(dataclasses.replace(model, reward_terms=[[1], [0]]), steps=300)


class Walk(mpomdp_envs.PythonModel):
    """An agent on five cells, who sees its cell and may not step off either end."""

    n_actions, observation_sizes = (2,), (5,)
    first_cell, ticks = 2, 0

    def start(self, rng):
        return self.first_cell, 0

    def step(self, state, actions, rng):
        cell = state[0] + 2 * actions[0] - 1
        return (cell, state[1] + self.ticks), [cell], 0, False

    def mask(self, agent, observation):
        return [observation > 0, observation < 4]


def sees_its_cell(self, agent, observation, state, actions):
    return observation == state[0]


@pytest.mark.parametrize("members", [{}, {"ticks": 1, "likelihood": sees_its_cell}])
def test_a_mask_without_first_observations(members):
    with pytest.raises(ValueError, match=r"actions \[1\] at the first .* \[0, 1\].*first_observ"):
        check_model(variant(Walk, **members), steps=200)
    check_model(variant(Walk, first_cell=0, **members), steps=200)
    check_model(variant(Walk, first_observations=lambda _, state: state[:1], **members), steps=200)


def test_a_first_mask_that_cannot_be_judged_gets_a_warning():
    with pytest.warns(UserWarning, match=r"only the actions \[1\].*first_observations"):
        check_model(variant(Walk, ticks=1), steps=200)


def test_a_mask_on_a_noisy_observation_passes():
    class Noisy(Walk):
        observation_sizes = (2,)

        def step(self, state, actions, rng):
            return state, [rng.random() < 0.9], 0, False

        def mask(self, agent, observation):
            return [True, observation]

    assert check_model(Noisy(), steps=100) is None


class Plain(mpomdp_envs.PythonModel):
    n_actions = observation_sizes = (2,)

    def start(self, rng):
        return 0

    def step(self, state, actions, rng):
        return 0, [0], 0, False


def method(self, *arguments):
    return 1


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"horizon": 50}, "horizon is ignored: episodes last 20 steps, not 50. Set max_cycles"),
        ({"MAX_STEPS": 5}, "Set max_cycles = 5"),
        ({"max_cycle": 5}, "Set max_cycles = 5"),
        ({"horizon": 50, "start": lambda self, rng: self.horizon}, "Set max_cycles = 50"),
        ({"gamma": 0.9}, "gamma is ignored: the discount is 0.95, not 0.9. Set discount"),
        ({"gamma": property(method)}, "Set discount = 1"),
        ({"likelyhood": method}, "did you mean likelihood"),
        ({"observation_probability": method}, "did you mean likelihood"),
        ({"action_masks": method}, "did you mean mask"),
        ({"first_observation": method}, "did you mean first_observations"),
        ({"reward_term": [[0]]}, "did you mean reward_terms"),
        ({"blocks": StateBlocks(block_of=[0], observed=[[0, 0]])}, "did you mean state_blocks"),
        ({"planner": PlannerDefaults(depth=3)}, "did you mean defaults"),
        ({"correlated_observations": True}, "define joint_likelihood"),
    ],
)
def test_a_name_that_is_not_read_is_named(members, message):
    with pytest.raises(ValueError, match=message):
        check_model(variant(Plain, **members), steps=5)


@pytest.mark.parametrize(
    "model",
    [
        variant(Plain, gamma=0.1, start=lambda self, rng: self.gamma),
        variant(Plain, horizon=5, start=lambda self, rng: self.horizon),
        variant(Plain, horizon=50, max_cycles=50, gamma=0.95),
        variant(Plain, legal_actions=method, start=lambda self, rng: self.legal_actions()),
        variant(Plain, gamma=2.5, masks=[1], horizon="far"),
        variant(Doors, observation_probability=method),
        mpomdp_envs.make(variant(Plain, horizon=50), max_cycles=7),
    ],
)
def test_a_name_with_a_meaning_of_its_own_passes(model):
    assert check_model(model, steps=5) is None
