"""`mpomdp run`: several planners on one problem."""

import argparse

from mpomdp_agents.cli import arguments as shared
from mpomdp_agents.cli import showing
from mpomdp_agents.studies.text import is_reference


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s PROBLEM [--planner NAME]... [options]"
    parser.add_argument(
        "--planner",
        dest="planners",
        action="append",
        metavar="NAME",
        help="a name, or MODULE:CLASS or FILE.py:CLASS; repeat it to compare (default: auto)",
    )
    parser.add_argument(
        "--policy",
        dest="planners",
        type=_reference,
        action="append",
        metavar="MODULE:FUNCTION",
        help="a function that makes a policy of your own from the environment",
    )
    parser.add_argument(
        "--episodes", type=shared.integer, default=100, metavar="N", help="default: 100"
    )
    parser.add_argument("--seed", type=shared.integer, default=0, metavar="N", help="default: 0")
    shared.add_running_arguments(parser)
    showing.add_table_arguments(parser)
    shared.add_problem_arguments(parser)
    shared.add_planner_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from mpomdp_agents.evaluation.evaluate import MAX_EPISODES, MAX_SEED
    from mpomdp_agents.studies.cells import UserCode, make_cell, plans
    from mpomdp_agents.studies.plans import Check
    from mpomdp_agents.studies.running import run_cells
    from mpomdp_envs.validation import check_int

    code = UserCode()
    factories = {name: code.planner(name) for name in arguments.planners or ["auto"]}
    options, rules = (
        shared.options_by_planner(arguments, factories),
        shared.assigned(arguments.planning_model),
    )
    cells = [
        make_cell(
            problem=arguments.problem,
            env=shared.env_options(arguments),
            planner=planner,
            options=options[planner],
            planning_model=rules if plans(planner, factory) else {},
            seed=check_int("--seed", arguments.seed, 0, MAX_SEED),
            episodes=check_int("--episodes", arguments.episodes, 1, MAX_EPISODES),
            code=code,
        )
        for planner, factory in factories.items()
    ]
    showing.check_against(arguments, [cell.label for cell in cells])
    named = shared.planner_options(arguments) | {"planning_model": rules or None}
    given = [(k, "--" + k.replace("_", "-")) for k, v in named.items() if v is not None]
    result = run_cells(
        cells,
        arguments.out,
        arguments.jobs,
        arguments.scheduler,
        progress=not arguments.quiet,
        checks=[Check(cell, cell.check, given) for cell in cells],
    )
    return showing.print_result(arguments, result)


def _reference(text: str) -> str:
    if not is_reference(text):
        raise argparse.ArgumentTypeError(
            f"expected module:function or file.py:function, not {text!r}"
        )
    return text
