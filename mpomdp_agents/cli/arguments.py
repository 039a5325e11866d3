"""Arguments that several subcommands share, and what they ask for."""

import argparse
import contextlib
import json
import math
from collections.abc import Iterable
from typing import Any

from mpomdp_agents.options import OPTIONS

# Listed here because reading them off the problems would make help wait for Numba.
ENV_OPTIONS = {
    "n_agents": "the size of the team",
    "max_cycles": "steps in an episode",
    "discount": "the discount factor",
    "n_levels": "FFG: fire levels",
    "spread_chance": "FFG: that an unattended fire grows beside a burning house",
    "growth_chance": "FFG: that an unattended fire grows by itself",
    "extinguish_chance": "FFG: that one agent lowers a fire beside a burning house",
    "flame_chances": "FFG: of seeing flames, by level, as 0.2,0.5,0.8",
    "size": "MARS, CaptureTarget: the side of the grid",
    "n_rocks": "MARS: the number of rocks",
    "rocks": "MARS: their cells, as [[2,0],[0,1]]",
    "layout_seed": "MARS: draws the rocks' cells; 'episode' draws them anew for each episode",
    "penalty": "MARS: the cost of an illegal action",
    "mask": "MARS: mask illegal actions",
    "exit_reward": "MARS: for leaving to the east",
    "rock_reward": "MARS: for a good rock, and the cost of a bad one",
    "half_distance": "MARS: at which the sensor's efficiency halves",
    "flicker": "CaptureTarget: the chance of missing a target in line",
    "sensor_noise": "CaptureTarget: the chance of an inverted reading",
    "pursuer_weight": "CaptureTarget: how much more the target fears the nearest agent",
}
_ALIASES = {"n_agents": ["--agents"]}
_PLANNER_FLAGS = {k: v for k, v in OPTIONS.items() if k != "seed" and v.kind is not object}
_WORDS = {"true": True, "false": False, "none": None}


def value(text: str) -> Any:
    """A number, true, false, none, a list, or else the text itself."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            number = kind(text)
            return number if kind is int or math.isfinite(number) else text
    brackets = text.replace("(", "[").replace(")", "]")
    for spelling in (brackets, f"[{brackets}]") if "," in text or "[" in brackets else ():
        with contextlib.suppress(ValueError, RecursionError):
            return json.loads(spelling)
    return text


def assignment(text: str) -> tuple[str, str]:
    name, equals, rest = text.partition("=")
    if not equals or not name.strip():
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.strip().replace("-", "_"), rest.strip()


def assigned(pairs: Iterable[tuple[str, str]] | None) -> dict[str, Any]:
    return {name: value(text) for name, text in pairs or ()}


def add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    """The problem and every environment option. Read them with `env_options` or `make_env`."""
    parser.add_argument(
        "problem",
        help="FFG, MARS, CaptureTarget, a .dpomdp or .pomdp file, or module:function for a model",
    )
    group = parser.add_argument_group("environment options (mpomdp list shows the defaults)")
    for name, summary in ENV_OPTIONS.items():
        _add_option(group, "env", name, bool if name == "mask" else object, summary)
    group.add_argument(
        "--env",
        type=assignment,
        action="append",
        metavar="NAME=VALUE",
        help="any option of a model file or of your own model",
    )


def add_planner_arguments(parser: argparse.ArgumentParser) -> None:
    """Every planner option but the seed. Read them with `planner_options`."""
    group = parser.add_argument_group("planner options (the defaults come from the problem)")
    for name, option in _PLANNER_FLAGS.items():
        _add_option(group, "planner", name, option.kind, option.help)
    group.add_argument(
        "--planning-model",
        type=assignment,
        action="append",
        metavar="NAME=VALUE",
        help="an environment option that differs in the rules planned with, such as penalty=100",
    )


def add_running_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE.jsonl", help="save each episode here, and resume")
    parser.add_argument(
        "--jobs", type=int, default=-1, metavar="N", help="worker processes (default: all cores)"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    parser.set_defaults(resumable=True)


def env_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return assigned(arguments.env) | _given(arguments, "env")


def planner_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Without the planning model, which `make_policy` adds."""
    return _given(arguments, "planner")


def make_env(arguments: argparse.Namespace, seed: int = 0, **changes: Any) -> Any:
    """The parallel environment. `seed` is the episode's, for `--layout-seed episode`."""
    from mpomdp_agents.studies import cells

    options = cells.with_episode_seed(env_options(arguments) | changes, seed)
    return cells.build_env(cells.locate_problem(arguments.problem, "."), options)


def make_policy(arguments: argparse.Namespace, planner: str, env: Any, seed: int = 0) -> Any:
    """A policy with the planner options, for the episode that `env.reset(seed=seed)` begins."""
    from mpomdp_agents.evaluation.episodes import policy_seed
    from mpomdp_agents.planners import make

    options = planner_options(arguments)
    if changes := assigned(arguments.planning_model):
        options["planning_model"] = make_env(arguments, seed, **changes).model
    return make(planner, env, seed=policy_seed(seed), **options)


def _add_option(group: Any, owner: str, name: str, kind: type, summary: str) -> None:
    flags = [*_ALIASES.get(name, []), "--" + name.replace("_", "-")]
    common = {"dest": f"{owner}:{name}", "default": argparse.SUPPRESS}
    summary = summary.replace("%", "%%").replace("from Python also", "or")
    if kind is bool:
        group.add_argument(*flags, action=argparse.BooleanOptionalAction, help=summary, **common)
    else:
        metavar = {int: "N", float: "X"}.get(kind, "VALUE")
        group.add_argument(*flags, type=value, metavar=metavar, help=summary, **common)


def _given(arguments: argparse.Namespace, owner: str) -> dict[str, Any]:
    prefix = f"{owner}:"
    return {k.removeprefix(prefix): v for k, v in vars(arguments).items() if k.startswith(prefix)}
