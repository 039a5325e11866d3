"""Loops of `lanes` mean what their plain Python says, and their quick draws pass for random."""

import itertools
import math

import numba
import numpy as np
import pytest

import mpomdp_agents
import mpomdp_envs
from mpomdp_envs.compiled import Rng, kernel, lanes
from mpomdp_envs.compiled.snapshots import take_snapshot
from mpomdp_envs.tabular.interpreter import interpreted, plain_array

SIGMAS = 5.5  # Exceeded once in 26 million.


@kernel
def blend(left, right):
    return max(left, 3 - right) * 2 - min(left, right) + ((left ^ right) >> 1) + (1 << (left & 3))


@kernel
def everything(row, rng, chances, whole, real, table):
    coins, total = lanes.coins(rng, chances), 7
    for index in lanes.over(len(row)):
        value = blend(lanes.get(row, index - 2, 5), lanes.get(row, index + 17, -1))
        value += (value < 3) + (value <= 4) + (value == 5) + (value != 6) - (value >= 7 | index)
        whole[index] = lanes.where(coins.flip(row[index]), value, -index)
        real[index] = value > 2
        table[index, 1] = index + 1
        total += lanes.total(value)
    return total


@pytest.mark.parametrize("length", [0, 1, 7, 15, 16, 17, 31, 32, 33, 65, 100])
def test_a_loop_gives_what_plain_python_does_and_writes_nothing_past_its_end(length):
    random = np.random.default_rng(length)
    row, chances, found = random.integers(20, size=length), random.random(20), []
    for run in (everything, interpreted(everything)):
        rng, room = Rng(state=length), length + 20
        outputs = np.full(room, 9, np.int32), np.full(room, 9.0), np.full((room, 3), 9, np.int32)
        given = row.astype(np.int32) if run is everything else plain_array(row)
        total = run(given, rng, chances, *outputs)
        found.append((total, rng.state, *(output.tolist() for output in outputs)))
    assert found[0] == found[1]


@kernel
def one_at_a_time(row, rng, chances):
    coins, total = lanes.coins(rng, chances), 0
    for index in range(len(row)):
        near = lanes.get(row, index - 2, 5) * lanes.get(row, index + 1, -7)
        total += lanes.total(lanes.where(coins.flip(row[index]), near, index))
    return total


@pytest.mark.parametrize("seed", range(10))
def test_its_functions_also_work_in_an_ordinary_loop(seed):
    row, chances = np.random.default_rng(seed).integers(3, size=6), np.array([0.2, 0.5, 0.9])
    expected = interpreted(one_at_a_time)(plain_array(row), Rng(state=seed), chances)
    assert one_at_a_time(row.astype(np.int32), Rng(state=seed), chances) == expected


@kernel
def flip_rows(rng, chances, cases, seeds, rows):
    for row in range(len(rows)):
        if len(seeds):
            rng.state = seeds[row]
        coins, flips = lanes.coins(rng, chances), rows[row]
        for index in lanes.over(len(cases)):
            flips[index] = coins.flip(cases[index])


def quick_flips(chances, cases, count=100_000, seeds=()):
    rows, seeds = np.zeros((count, len(cases)), np.int32), np.array(seeds, np.int64)
    flip_rows(Rng(state=1, quick=True), np.array(chances, float), np.int32(cases), seeds, rows)
    return rows


def standardised(flips, chance):
    return (flips - chance) / math.sqrt(chance * (1 - chance))


@pytest.mark.parametrize("count", [1, 8, 9, 16, 17])
def test_each_case_has_its_chance(count):
    chances, cases = np.linspace(0.001, 0.999, count), np.arange(40) % count
    flips, chances = quick_flips(chances, cases), chances[cases]
    errors = (flips.mean(axis=0) - chances) / np.sqrt(chances * (1 - chances) / len(flips))
    assert abs(errors).max() < SIGMAS


def test_certain_coins_are_certain():
    flips = quick_flips([0, 1, -3, 7, math.nan], range(5))
    assert (flips == [0, 1, 0, 1, 0]).all()


SEEDS = {
    "one stream": (),
    "consecutive": np.arange(100_000),
    "equal low halves": np.arange(100_000) << 32,
}


@pytest.mark.parametrize("chance", [0.5, 0.1])
@pytest.mark.parametrize("seeds", SEEDS.values(), ids=SEEDS)
def test_no_two_draws_of_a_row_or_of_neighbouring_rows_are_correlated(chance, seeds):
    scores = standardised(quick_flips([chance], [0] * 65, seeds=seeds), chance)
    pairs = np.hstack([scores[:-1], scores[1:]])
    errors = (pairs.T @ pairs / len(pairs))[np.triu_indices(130, 1)] * math.sqrt(len(pairs))
    assert abs(errors).max() < SIGMAS and 0.95 < errors.std() < 1.05


@pytest.mark.parametrize("stride", [1, 2, 8, 16])
def test_patterns_of_ten_draws_are_equally_likely(stride):
    flips = quick_flips([0.5], [0] * 10 * stride)[:, ::stride]
    counts = np.bincount(flips @ 2 ** np.arange(10), minlength=1024)
    chi_squared = ((counts - counts.mean()) ** 2).sum() / counts.mean()
    assert abs(chi_squared - 1023) < SIGMAS * math.sqrt(2 * 1023)


def test_the_sum_of_a_long_row_varies_as_a_binomial_does():
    sums = standardised(quick_flips([0.3], [0] * 1024, 8000), 0.3).sum(axis=1) / 32
    assert abs(sums.var() - 1) < SIGMAS * math.sqrt(2 / len(sums))


def test_a_seed_gives_an_index_the_same_draw_whatever_the_cases():
    chances, mixed = [0.2, 0.7], np.random.default_rng(0).integers(2, size=65)
    low, high, both = (quick_flips(chances, each, 200) for each in ([0] * 65, [1] * 65, mixed))
    assert (low <= high).all() and (both == np.where(mixed, high, low)).all()


def test_quick_rollouts_on_ffg_have_the_mean_of_the_environment_s_own_steps():
    env, count, random = mpomdp_envs.make("FFG", n_agents=35), 20_000, np.random.default_rng(0)
    states, actions = env.sample_starts(count, 0), np.zeros((count, 35), int)
    quick = mpomdp_agents.rollout_returns(env, states, actions, 4, seed=0, by_term=True)
    plain = np.zeros_like(quick)
    for step in range(4):
        states = env.step_from_batch(states, actions, random).state
        plain, actions = plain - 0.99**step * states, random.integers(2, size=actions.shape)
    gaps = quick - plain
    assert abs(gaps.mean(axis=0) / gaps.std(axis=0)).max() * math.sqrt(count) < SIGMAS


def draws_once(row, rng):
    for index in lanes.over(len(row)):
        row[index] = rng.integers(2)


def counts_turns(row, rng):
    count = 0
    for _ in lanes.over(len(row)):
        count = count + 1
    return count


def adds_without_total(row, rng):
    total = 0
    for index in lanes.over(len(row)):
        total += row[index]
        row[index] = total


def takes_the_largest_total(row, rng):
    most = 0
    for index in lanes.over(len(row)):
        most = max(most, lanes.total(row[index]))
    return most


def writes_elsewhere(row, rng):
    for _ in lanes.over(len(row)):
        row[0] += 1


def leaves_early(row, rng):
    for index in lanes.over(len(row)):
        if lanes.total(row[index]):
            return 1
    return 0


MISTAKES = {
    draws_once: "can draw only by",
    counts_turns: "can hand a value on only",
    adds_without_total: "lanes.over",
    takes_the_largest_total: "can hand a value on only",
    writes_elsewhere: "only at its own index",
    leaves_early: "cannot be left early",
}


@pytest.mark.parametrize("function", MISTAKES)
def test_a_loop_that_would_differ_from_its_text_is_refused(function):
    with pytest.raises(numba.TypingError, match=MISTAKES[function]):
        kernel(function)(np.zeros(40, np.int32), Rng())


def test_checked_kernels_catch_a_bad_index_or_case():
    checked = take_snapshot(flip_rows, check_bounds=True).kernel
    for case, room in itertools.product((1, 2), (20, 19)):
        rows, cases = np.zeros((1, room), np.int32), np.full(20, case, np.int32)
        arguments = Rng(), np.ones(2), cases, np.zeros(0, np.int64), rows
        if (case, room) == (1, 20):
            checked(*arguments)
            assert rows.all()
        else:
            with pytest.raises(IndexError):
                checked(*arguments)
