"""`mpomdp run`: several planners on one problem."""

import argparse

from mpomdp_agents.cli import arguments as shared
from mpomdp_agents.cli import showing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s PROBLEM [--planner NAME]... [options]"
    parser.add_argument(
        "--planner",
        dest="planners",
        action="append",
        metavar="NAME",
        help="repeat it to compare several (default: auto)",
    )
    parser.add_argument(
        "--policy",
        dest="planners",
        type=_reference,
        action="append",
        metavar="MODULE:FUNCTION",
        help="a function that makes a policy of your own from the environment",
    )
    parser.add_argument("--episodes", type=int, default=100, metavar="N", help="default: 100")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    shared.add_running_arguments(parser)
    showing.add_table_arguments(parser)
    shared.add_problem_arguments(parser)
    shared.add_planner_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from mpomdp_agents.evaluation.evaluate import MAX_EPISODES, MAX_SEED
    from mpomdp_agents.studies.cells import is_reference, make_cell
    from mpomdp_agents.studies.running import run_cells
    from mpomdp_envs.validation import check_int

    options, rules = shared.planner_options(arguments), shared.assigned(arguments.planning_model)
    cells = [
        make_cell(
            problem=arguments.problem,
            env=shared.env_options(arguments),
            planner=planner,
            options={} if is_reference(planner) else options,
            planning_model={} if is_reference(planner) else rules,
            seed=check_int("--seed", arguments.seed, 0, MAX_SEED),
            episodes=check_int("--episodes", arguments.episodes, 1, MAX_EPISODES),
        )
        for planner in dict.fromkeys(arguments.planners or ["auto"])
    ]
    showing.check_against(arguments, [cell.label for cell in cells])
    for cell in cells:
        cell.check()
    result = run_cells(
        cells, arguments.out, arguments.jobs, arguments.scheduler, progress=not arguments.quiet
    )
    return showing.print_result(arguments, result)


def _reference(text: str) -> str:
    module, _, function = text.partition(":")
    if not all(part.isidentifier() for part in f"{module}.{function}".split(".")):
        raise argparse.ArgumentTypeError(f"expected module:function, not {text!r}")
    return text
