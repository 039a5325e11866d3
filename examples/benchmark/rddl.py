"""RDDL problems against pyRDDLGym, on each competition domain's instance 5. In CPU time."""

import contextlib
import functools
import importlib.util
import io
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import Rows, medians, sized

import mpomdp_agents
import mpomdp_envs

FIRST_STEP = """
import sys, mpomdp_envs
env = mpomdp_envs.load(sys.argv[1], instance=sys.argv[2])
env.reset(seed=0)
env.step(dict.fromkeys(env.agents, 0))
"""


def problems() -> dict[str, tuple[str, str]]:
    """Four domains of 2011 were used again in 2014."""
    archive = Path(importlib.util.find_spec("rddlrepository").origin).parent / "archive"
    folders = sorted(archive.glob("competitions/IPPC201[14]/*/POMDP"))
    return {
        f"{folder.parent.name} {folder.parent.parent.name[-4:]}": (
            str(folder / "domain.rddl"),
            str(folder / "instance5.rddl"),
        )
        for folder in sized(folders, folders[:1])
    }


def _random_script(env, episodes: int) -> np.ndarray:
    """[step, episode, agent]: legal actions. No competition problem has a mask."""
    policy, (observations, _) = mpomdp_agents.make("random", env, seed=0), env.reset(seed=0)
    pool = []
    for _ in range(1000):
        policy.reset()
        pool.append(list(policy(observations).values()))
    return np.random.default_rng(0).choice(pool, (env.max_cycles, episodes))


def _batch_seconds(env, script: np.ndarray) -> float:
    states, rng = env.sample_starts(script.shape[1]), np.random.default_rng(0)
    started = time.process_time()
    for actions in script:
        states = env.step_from_batch(states, actions, rng).state
    return (time.process_time() - started) / script[..., 0].size


def _their_script(env) -> list[dict]:
    policy, (observations, _), script = mpomdp_agents.make("random", env, seed=0), env.reset(), []
    for _ in range(env.horizon):
        script.append(policy(observations))
        observations = env.step(script[-1])[0]
    return script


def _their_seconds(env, script: list[dict]) -> float:
    env.reset(seed=0)
    started = time.process_time()
    for actions in script:
        env.step(actions)
    return (time.process_time() - started) / len(script)


def steps_against_pyrddlgym(repeats: int) -> Rows:
    with contextlib.redirect_stdout(io.StringIO()):
        import pyRDDLGym

    batch = sized(1024, 4)
    for name, (domain, instance) in problems().items():
        env, other = mpomdp_envs.load(domain, instance=instance), pyRDDLGym.make(domain, instance)
        ours, theirs = medians(
            repeats,
            functools.partial(_batch_seconds, env, _random_script(env, batch)),
            functools.partial(_their_seconds, other, _their_script(other)),
        )
        yield (
            f"Batch stepping against pyRDDLGym's `step`, {name}",
            f"{theirs / ours:,.0f} times",
            f"{ours * 1e9:.0f} ns against {theirs * 1e6:.0f} µs a step, batches of {batch:,}",
        )


def _jax_contender(domain: str, instance: str, batch: int):
    """Its own compiled step, mapped over the batch. Its values stay in JAX's arrays."""
    import jax
    import pyRDDLGym
    from pyRDDLGym_jax.core.compiler import JaxRDDLCompiler

    env = pyRDDLGym.make(domain, instance)
    compiler = JaxRDDLCompiler(env.model)
    compiler.compile()
    transition, settings = compiler.compile_transition(), compiler.model_aux["params"]
    start, constants = compiler.split_fluent_nonfluent(compiler.init_values)

    @jax.jit
    def step(key, actions, values):
        keys = jax.random.split(key, batch + 1)
        mapped = jax.vmap(lambda *own: transition(*own, constants, settings)[:2])
        values, log = mapped(keys[1:], actions, values)
        return keys[0], values, log["reward"]

    def batched(values):
        return {name: jax.numpy.stack([jax.numpy.asarray(v)] * batch) for name, v in values.items()}

    # The time of such code does not depend on the actions.
    actions = batched({name: start[name] for name in env.model.action_fluents})
    first = step(jax.random.key(0), actions, batched(start))

    def seconds() -> float:
        (key, values, _), started = first, time.process_time()
        for _ in range(env.horizon):
            key, values, rewards = step(key, actions, values)
        rewards.block_until_ready()
        return (time.process_time() - started) / (batch * env.horizon)

    return seconds


def steps_against_jax(repeats: int) -> Rows:
    if importlib.util.find_spec("pyRDDLGym_jax") is None:
        return
    batch = sized(1024, 4)
    for name, (domain, instance) in problems().items():
        env = mpomdp_envs.load(domain, instance=instance)
        with contextlib.redirect_stdout(io.StringIO()):
            other = _jax_contender(domain, instance, batch)
        own = functools.partial(_batch_seconds, env, _random_script(env, batch))
        ours, theirs = medians(repeats, own, other)
        yield (
            f"Batch stepping against pyRDDLGym-jax, {name}",
            f"{theirs / ours:.1f} times",
            f"{ours * 1e9:.0f} against {theirs * 1e9:.0f} ns a step, batches of {batch:,}",
        )


def _child_seconds(files: tuple[str, str], cache: str) -> float:
    def used() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before, variables = used(), os.environ | {"MPOMDP_CACHE_DIR": cache}
    subprocess.run([sys.executable, "-c", FIRST_STEP, *files], env=variables, check=True)
    return used() - before


def load_times(repeats: int) -> Rows:
    for name, files in problems().items():
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = _child_seconds(files, cache), _child_seconds(files, cache)
        yield (
            f"From starting Python to the first step, {name}",
            f"{cold:.1f} s cold, {warm:.1f} s warm",
            "cold is with an empty cache",
        )
