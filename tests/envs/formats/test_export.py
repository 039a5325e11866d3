"""Exports hold the exact tables."""

import itertools
import re

import numpy as np
import pytest
import rule_tables
from model_files import PUMP, assert_same, dense, load_text, random_file
from own_models import Corridor, Doors, SharedNoise, example, variant

import mpomdp_envs
from mpomdp_agents import solve
from mpomdp_envs.compiled import Struct, kernel
from mpomdp_envs.tabular.draws import outcomes
from mpomdp_envs.tabular.rows import as_matrix

FORMATS = ["pomdp", "dpomdp"]
ROCKS = [(0, 0), (1, 1)]

pytestmark = pytest.mark.filterwarnings("ignore:.*discount is 1")


def read_back(folder, env, ending="dpomdp", **options):
    mpomdp_envs.export(env, folder / f"model.{ending}", **options)
    return mpomdp_envs.load(folder / f"model.{ending}")


def entries(name):
    return tuple(map(int, re.findall(r"\d+", name)))


def ffg_moves(state, actions):
    moves = rule_tables.ffg_transitions(state, actions).items()
    return {(after, not any(after)): (chance, -sum(after)) for after, chance in moves if chance}


def mars_moves(state, actions):
    places = zip(state[0:4:2], state[1:4:2], actions, strict=True)
    if not all(rule_tables.mars_mask(x, y, 2, ROCKS)[action] for x, y, action in places):
        return None
    after, rewards, ended = rule_tables.mars_step(state, actions, 2, ROCKS)
    return {(after, ended): (1, sum(rewards))}


def capture_moves(state, actions):
    after, captured = rule_tables.capture_step(state, actions, 2)
    return {(after, captured): (1, captured)}


@pytest.mark.filterwarnings("ignore:CaptureTarget's first observations")
@pytest.mark.parametrize(
    ("name", "options", "moves", "sensor"),
    [
        ("FFG", {}, ffg_moves, rule_tables.ffg_observations),
        (
            "MARS",
            {"size": 2, "rocks": ROCKS},
            mars_moves,
            lambda *given: rule_tables.mars_observations(*given, 2, ROCKS),
        ),
        ("CaptureTarget", {"size": 2}, capture_moves, rule_tables.capture_observations),
    ],
)
def test_the_problems_export_their_rule_tables(tmp_path, name, options, moves, sensor):
    env = mpomdp_envs.make(name, n_agents=2, **options)
    loaded = read_back(tmp_path, env)
    assert (loaded.max_cycles, loaded.discount) == (env.max_cycles, env.discount)
    names = loaded.model.state_names
    states = [(entries(name), name.endswith("-end")) for name in names]
    seen = list(itertools.product(*(map(entries, own) for own in loaded.model.observation_names)))
    transitions, observations = (
        as_matrix(rows).toarray().reshape(-1, len(names), rows.n_columns)
        for rows in (loaded.model.params.transitions, loaded.model.params.observations)
    )
    for action, actions in enumerate(itertools.product(*map(range, env.model.n_actions))):
        for index, (state, ended) in enumerate(states):
            row = transitions[action, index]
            sampled = loaded.step_from([index], actions, action)
            if ended or names[index] == "forbidden":
                assert (row[index], sampled.reward) == (1, 0)
                continue
            expected = moves(state, actions)
            if expected is None:
                assert (row[names.index("forbidden")], sampled.reward < -200) == (1, True)
                continue
            chances = {states[after]: row[after] for after in np.flatnonzero(row)}
            assert chances == pytest.approx({key: p for key, (p, _) in expected.items()}, abs=1e-14)
            (after,) = sampled.state
            assert sampled.reward == expected[states[after]][1]
            joint = rule_tables.independent([sensor(i, states[after][0], actions) for i in (0, 1)])
            assert np.allclose(observations[action, after], [joint.get(o, 0) for o in seen])


def test_ffg_keeps_its_states_in_order(tmp_path):
    loaded = read_back(tmp_path, mpomdp_envs.make("FFG", n_agents=1), "pomdp.gz")
    assert list(map(entries, loaded.model.state_names)) == list(np.ndindex(3, 3))
    assert dense(loaded).start == pytest.approx([1 / 9] * 9)


@pytest.mark.parametrize("ending", FORMATS)
@pytest.mark.parametrize("seed", range(12))
def test_a_file_reads_back_the_same(tmp_path, seed, ending):
    text, tables = random_file(seed)
    assert_same(dense(read_back(tmp_path, load_text(tmp_path, text), ending)), tables)


class Echo(Doors):
    """What is heard tells about the state before the step, which neither format can say."""

    likelihood = None

    def step(self, state, actions, rng):
        _, heard, reward, _ = super().step(state, actions, rng)
        return self.start(rng) if rng.random() < 0.2 else state, heard, reward, False


@pytest.mark.parametrize("ending", FORMATS)
@pytest.mark.parametrize(
    "problem",
    [
        lambda: mpomdp_envs.make("FFG", n_agents=2, max_cycles=4),
        lambda: mpomdp_envs.make("MARS", n_agents=1, size=3, n_rocks=2, max_cycles=8),
        Doors,
        SharedNoise,
        Echo,
    ],
)
def test_the_optimum_survives(tmp_path, problem, ending):
    original, copy = solve(problem()), solve(read_back(tmp_path, problem(), ending))
    assert original.converged and copy.converged
    assert copy.lower == pytest.approx(original.lower, abs=1e-5)


def test_observations_about_the_earlier_state_stay_exact():
    # After one listen, open if both heard the same; the prize has stayed with chance 0.9.
    right = (0.64 * 0.9 + 0.04 * 0.1) / 0.68
    expected = -1 + 0.68 * (10 * right - 20 * (1 - right)) + 0.32 * -1
    assert solve(variant(Echo, max_cycles=2)).lower == pytest.approx(expected)


def test_the_two_worked_examples_export_the_same_problem(tmp_path):
    python = mpomdp_envs.make(example("machines_python")["Machines"](3), max_cycles=3)
    compiled = mpomdp_envs.make(example("machines_compiled")["machines"](3), max_cycles=3)
    values = [solve(read_back(tmp_path, env)).lower for env in (python, compiled)]
    assert values[0] == pytest.approx(values[1], abs=1e-5)


def test_first_observations_are_not_dropped_silently(tmp_path):
    with pytest.warns(UserWarning, match="first observations"):
        mpomdp_envs.export(Corridor(), tmp_path / "all.pomdp")
    given = read_back(tmp_path, Corridor(), observations={"agent_0": [1], "agent_1": [1, 0]})
    # Both arrive at step 1. One may then stay, and the other must step back and forth.
    expected = sum(0.95**step * reward for step, reward in enumerate([0, 2, 1, 2, 1, 2]))
    assert solve(given).lower == pytest.approx(expected)
    with pytest.raises(ValueError, match="no start state"):
        read_back(tmp_path, Corridor(), observations={"agent_0": [3], "agent_1": [1, 0]})


def by_subtraction(rng):
    left = rng.random()
    for index, chance in enumerate([0.2, 0.3, 0.5]):
        left -= chance
        if left < 0:
            return index
    return 2


@pytest.mark.parametrize(
    "draw",
    [
        by_subtraction,
        lambda rng: int(rng.random() * 2.5),
        lambda rng: int(rng.uniform(-2, 1.5)),
        lambda rng: np.float64(0.3) >= 1 - rng.random(),
        lambda rng: (rng.random(3) < np.array([0.1, 0.5, 1.0])).sum(),
        lambda rng: (rng.random() > np.array([0.2, 0.7])).sum(),
        lambda rng: rng.integers(1, 3, endpoint=True) + rng.integers([2, 3]).sum(),
        lambda rng: rng.choice([4, 5, 6], p=[0.1, 0, 0.9]),
        lambda rng: rng.choice(4, 2, replace=False) @ [1, 4],
        lambda rng: rng.binomial(3, 0.3) + rng.binomial(1, [0.2, 0.9]).sum(),
        lambda rng: rng.permutation(3) @ [1, 3, 9],
    ],
)
def test_enumerated_draws_agree_with_numpy(draw):
    exact, rng = {}, np.random.default_rng(0)
    for chance, value in outcomes(draw):
        exact[int(value),] = exact.get((int(value),), 0) + chance
    rule_tables.assert_follows(np.array([[int(draw(rng))] for _ in range(4000)]), exact)


class Nothing(Struct):
    unused: int


@kernel
def start_lit(params, rng, state):
    state[0] = 1


@kernel
def step_counting_booleans(params, state, actions, rng, next_state, outcome):
    next_state[0] = rng.random() < 0.25 * ((state[0] == 1) + (actions[0] == 0))
    outcome.observations[0, 0] = 0
    return float(next_state[0]), False


def test_kernels_keep_their_compiled_arithmetic():
    model = mpomdp_envs.Model(
        name="lamp",
        params=Nothing(),
        n_actions=[1],
        observation_sizes=[[1]],
        state_sizes=[2],
        start=start_lit,
        step=step_counting_booleans,
        max_cycles=1,
    )
    assert solve(model).lower == 0.5


def retrying(self, rng):
    while rng.random() < 0.5:
        pass
    return {"prize": "left"}


def paying(reward):
    return variant(
        Doors, step=lambda self, state, actions, rng: (state, [0, 0], reward(rng), False)
    )


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (lambda: mpomdp_envs.make("FFG", n_agents=64), "joint actions"),
        (lambda: mpomdp_envs.make("MARS"), "states"),
        (lambda: paying(lambda rng: rng.normal()), "rng.normal"),
        (lambda: paying(lambda rng: rng.random()), "as a value"),
        (lambda: paying(lambda rng: np.exp(rng.random())), "as a value"),
        (lambda: paying(lambda rng: rng.random() ** 2), "as a value"),
        (lambda: paying(lambda rng, own=np.random.default_rng(0): own.random()), "not account"),  # noqa: B008
        (lambda: variant(Doors, start=lambda self, rng: {"prize": rng.random()}), "as a value"),
        (lambda: variant(Doors, start=retrying), "until it succeeds"),
    ],
)
def test_what_has_no_exact_table_is_refused_and_nothing_is_lost(tmp_path, problem, cause):
    path = tmp_path / "old.pomdp"
    path.write_text("kept")
    with pytest.raises(ValueError, match=f"cannot be turned into tables: .*{cause}"):
        mpomdp_envs.export(problem(), path)
    assert path.read_text() == "kept"


def test_bad_destinations(tmp_path):
    env = mpomdp_envs.load(PUMP)
    with pytest.raises(ValueError, match="must end in"):
        mpomdp_envs.export(env, tmp_path / "pump.txt")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        mpomdp_envs.export(env, tmp_path / "absent" / "pump.pomdp")
    with pytest.raises(TypeError, match="environment or model"):
        mpomdp_envs.export("FFG", tmp_path / "pump.pomdp")


def test_a_discount_of_one_is_written_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="discount is 1 .* SARSOP"):
        mpomdp_envs.export(mpomdp_envs.make("FFG", n_agents=1, discount=1), tmp_path / "a.pomdp")
    assert mpomdp_envs.load(tmp_path / "a.pomdp").discount == 1
