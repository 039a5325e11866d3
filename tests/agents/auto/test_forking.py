"""Preparing on several cores."""

import os
import signal
import sys
import threading

import numpy as np
import psutil
import pytest
from hidden_reward_models import lights
from own_models import Doors, variant

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents.auto import forking, trial
from mpomdp_agents.auto.contest import PolicyRunner, hold_contest
from mpomdp_agents.auto.effort import SECOND, Effort
from mpomdp_agents.auto.learned import proposing
from mpomdp_agents.auto.learned.window import returns_of
from mpomdp_agents.auto.request import Request
from mpomdp_agents.options import Part
from mpomdp_agents.policies.base import heeded_parts

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it forks only on Linux")


@pytest.fixture
def forks(monkeypatch):
    """Their ids. None may outlive the test."""
    made, fork = [], os.fork
    monkeypatch.setattr(os, "fork", lambda: made.append(fork()) or made[-1])
    yield made
    assert not any(map(psutil.pid_exists, made))


def test_items_come_back_in_order_from_several_processes(forks):
    with forking.using(3):
        squares, ids = zip(
            *forking.shared_out(lambda n: (n * n, os.getpid()), range(8)), strict=True
        )
    assert squares == (0, 1, 4, 9, 16, 25, 36, 49) and set(ids) == {os.getpid(), *forks}
    assert len(forks) == 2


def test_every_process_gets_the_mean(forks):
    def work(crew):
        arrays = [np.full((2, 3), crew.rank, np.float32).T, np.array(1e200 * crew.rank)]
        crew.average(arrays)
        return crew.gather([array.tolist() for array in arrays])

    assert forking.together(work, 3) == [[[[1, 1]] * 3, pytest.approx(1e200)]] * 3


def test_a_fork_s_error_or_death_reaches_the_caller(forks):
    class OwnError(Exception):
        pass

    def fail(error):
        if isinstance(error, Exception):
            raise error
        return error and os.kill(os.getpid(), signal.SIGKILL)

    cases = [(ValueError("bad step"), ValueError, "bad step"), (True, RuntimeError, "has died")]
    for error, kind, text in [*cases, (OwnError("odd"), RuntimeError, "OwnError: odd")]:
        with forking.using(2), pytest.raises(kind, match=text):
            forking.shared_out(fail, [None, error])


def test_an_interrupt_ends_the_forks(forks):
    def work(crew):
        if crew.rank == 0:
            raise KeyboardInterrupt
        threading.Event().wait()

    with pytest.raises(KeyboardInterrupt):
        forking.together(work, 2)
    assert forks


@pytest.mark.filterwarnings("ignore::mpomdp_agents.DeprivationWarning")
@pytest.mark.parametrize("work", [0.5 * SECOND, 3 * SECOND])
def test_playing_ahead_changes_no_return_and_no_account(forks, work):
    env = mpomdp_envs.make("FFG", n_agents=3)
    runtime = env.model.bind()
    policies = [mpomdp_agents.make("fs-w-pomcp", env, simulations=n) for n in (20, 30)]
    entrants = [trial.Entrant(each, 1e6, 1e4) for each in policies]

    def race(processes):
        efforts, random = (Effort(work), Effort(work)), np.random.default_rng(0)
        runners = [PolicyRunner(str(n), runtime, each, 0) for n, each in enumerate(entrants)]
        with forking.using(processes):
            verdict = trial.hold_trial(runtime, entrants, efforts[0], random)
            hold_contest(runners, [], efforts[1], random)
        left = [each.left for each in efforts]
        return verdict, [each.returns for each in runners], left, random.random()

    alone = race(1)
    assert not forks
    assert race(2) == alone and len(forks) > 1


@pytest.mark.trains
def test_two_processes_learn_what_one_does_and_repeat_it(forks):
    def trained():
        request = Request(env.model, env.max_cycles, True, np.random.default_rng(0))
        with forking.using(2):
            return proposing.learn(request, Effort(1.5 * SECOND), proposing._divisions)[0]

    env = mpomdp_envs.make(lights(8))
    first = trained()
    np.testing.assert_array_equal(first.network.cell, trained().network.cell)
    returns = returns_of(env.model.bind(), first.network, np.arange(300))[0]
    assert forks and returns.mean() > 8 * 3.3  # 3.5 for each is the best, and 2 needs no hearing.


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore")
def test_a_model_that_holds_a_connection_is_never_forked(forks, monkeypatch):
    monkeypatch.setattr("mpomdp_agents.auto.store.read_checked", lambda path: None)
    model = variant(Doors)
    model.lines = (line for line in "a stream that forks would share")
    mpomdp_agents.make("auto", mpomdp_envs.make(model), decentralized=True, prepare=0.02, threads=2)
    assert not forks
    del model.lines
    env = mpomdp_envs.make(model)
    policy = mpomdp_agents.make("auto", env, decentralized=True, prepare=0.02, threads=2)
    assert forks and Part.THREADS in heeded_parts(policy)  # Or `make` would call it ignored.
