"""`mpomdp report`: tables from result files."""

import argparse

from mpomdp_agents.cli import showing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    showing.add_file_arguments(parser)
    showing.add_table_arguments(parser)
    parser.add_argument(
        "--columns",
        metavar="NAME",
        help="show only the metric, with a column for each value of this setting, such as n_agents",
    )


def run(arguments: argparse.Namespace) -> int:
    from mpomdp_agents.reports.tables import render

    summaries = showing.read_summaries(arguments)
    print(
        render(summaries, arguments.format, arguments.metric, arguments.against, arguments.columns)
    )
    return 0
