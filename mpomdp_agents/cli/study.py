"""`mpomdp study`: a grid of experiments."""

import argparse
import logging

from mpomdp_agents.cli import showing
from mpomdp_agents.cli.arguments import add_running_arguments, integer

_log = logging.getLogger("mpomdp.study")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", help="a TOML file, or a ready study from mpomdp list")
    parser.add_argument(
        "--episodes",
        type=integer,
        metavar="N",
        help="per cell, instead of the study's own numbers; its limits still hold",
    )
    parser.add_argument(
        "--cell-seconds",
        type=float,
        metavar="X",
        help="give a cell only the episodes that fit in this time, summed over the workers",
    )
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="check the study and list its cells; play nothing, and import no module",
    )
    add_running_arguments(parser)
    showing.add_table_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from mpomdp_agents.studies.plans import run_checks
    from mpomdp_agents.studies.running import run_cells
    from mpomdp_agents.studies.study import load_plan

    plan, unchecked = load_plan(arguments.study, arguments.episodes, imports=not arguments.dry_run)
    cells = plan.cells
    showing.check_against(arguments, [cell.label for cell in cells])
    if arguments.dry_run:
        run_checks(plan.checks, is_all=not unchecked)
        for cell in cells:
            print(f"{cell.episodes:>6}  {cell}")
        print(f"{sum(cell.episodes for cell in cells):>6}  episodes in {len(cells)} cells")
        if unchecked:
            _log.warning("not imported, and so not checked: %s", ", ".join(unchecked))
        return 0
    result = run_cells(
        cells,
        arguments.out,
        arguments.jobs,
        arguments.scheduler,
        arguments.cell_seconds,
        progress=not arguments.quiet,
        checks=plan.checks,
    )
    return showing.print_result(arguments, result)
