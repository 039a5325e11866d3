"""Arguments and output of the subcommands that show results."""

import argparse
import logging
from typing import TYPE_CHECKING

from mpomdp_agents.cli.arguments import assignment, value
from mpomdp_agents.reports.metrics import FORMATS, METRICS
from mpomdp_agents.studies.text import show

if TYPE_CHECKING:
    from mpomdp_agents.reports.summaries import Summary
    from mpomdp_agents.studies.running import StudyResult

_log = logging.getLogger("mpomdp.report")


def add_metric_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--metric", choices=METRICS, default="return", help="default: the discounted return"
    )


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--format", choices=FORMATS, default="text", help="default: text")
    parser.add_argument(
        "--json", dest="format", action="store_const", const="json", help="--format json"
    )
    parser.add_argument("--against", metavar="PLANNER", help="add paired differences from this one")
    add_metric_argument(parser)


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE.jsonl", help="what --out has saved")
    parser.add_argument(
        "--where",
        type=assignment,
        action="append",
        metavar="NAME=VALUE",
        help="keep cells with this setting or planner; repeat a name to allow several values",
    )


def conditions(arguments: argparse.Namespace) -> dict[str, list[str]]:
    wanted: dict[str, list[str]] = {}
    for name, text in arguments.where or ():
        wanted.setdefault(name, []).extend(dict.fromkeys([text, show(value(text))]))
    return wanted


def read_summaries(arguments: argparse.Namespace) -> "list[Summary]":
    from mpomdp_agents.reports.results import summaries_of

    return summaries_of(arguments.files, conditions(arguments))


def check_against(arguments: argparse.Namespace, labels: list[str]) -> None:
    """Before the episodes run, rather than after."""
    from mpomdp_envs.validation import check_choice

    if arguments.against is not None:
        check_choice("--against planner", arguments.against, dict.fromkeys(labels))


def print_result(arguments: argparse.Namespace, result: "StudyResult") -> int:
    """Show what a run has found, and return its exit status."""
    from mpomdp_agents.reports.summaries import summarize_runs
    from mpomdp_agents.reports.tables import render

    if summaries := summarize_runs(result.runs):
        print(render(summaries, arguments.format, arguments.metric, arguments.against))
    if result.failures:
        again = "; the same command tries them again" if arguments.out else ""
        _log.error("error: %d episodes failed and are left out%s", len(result.failures), again)
    return 1 if result.failures else 0
