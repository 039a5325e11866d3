"""Measure mpomdp's speed and memory: `python examples/benchmark [SECTION ...]`.

Run it on an idle machine. The `peer` and `supersuit` sections need `pip install '.[benchmark]'`,
those for RDDL need `pip install '.[rddl]'`, and `release` needs the project's git history.
`learning` needs `pip install '.[sb3]'`. `gradients` compares with PyTorch, and with JAX and Optax,
and `rddl-jax` with pyRDDLGym-jax, where they are installed.
`small_problems.py` is a script of its own.
"""

import argparse
import functools
import platform
import warnings

import environments
import footprint
import gradients
import learning
import peer
import preparing
import rddl
import release
import result_files
import speed
import timing

import mpomdp_agents

SECTIONS = {
    "peer": peer.against_pomdp_py,
    "steps": speed.steps_against_rollouts,
    "maximizers": speed.max_plus_against_elimination,
    "agents": speed.growth_with_agents,
    "budget": speed.growth_with_simulations,
    "parallel": speed.two_cores,
    "vector": speed.vector_environment,
    "supersuit": environments.vector_against_supersuit,
    "rddl": rddl.steps_against_pyrddlgym,
    "rddl-jax": rddl.steps_against_jax,
    "rddl-load": rddl.load_times,
    "gradients": gradients.against_libraries,
    "learning": learning.against_recurrent_ppo,
    "prepare-cores": preparing.two_cores,
    "prepare-growth": preparing.growth,
    "overhead": speed.overhead,
    "limits": footprint.time_limits,
    "memory": footprint.memory,
    "start": footprint.start_up,
    "files": result_files.growth,
    "release": release.against_release,
}
SINGLE_ROWS = {
    f"release:{name}": functools.partial(release.against_release, names=[name])
    for name in release.COMPARISONS
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    known = SECTIONS | SINGLE_ROWS
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(known))
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--short", action="store_true", help="tiny sizes: check that it runs")
    arguments = parser.parse_args()
    timing.SHORT = arguments.short
    for name in arguments.sections:
        if name not in known:
            parser.error(f"unknown section {name!r}; choose from {', '.join(known)}")
    warnings.simplefilter("ignore", mpomdp_agents.DeprivationWarning)
    if arguments.short:
        print("A short run: its figures mean nothing, and the sizes that it names are not its own.")
    print(f"Python {platform.python_version()} on {platform.machine()}\n")
    print("| Measure | Result | Detail |\n|---|---|---|")
    for name in arguments.sections or SECTIONS:
        for row in known[name](timing.sized(arguments.repeats, 1)):
            print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
