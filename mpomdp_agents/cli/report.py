"""`mpomdp report`: tables from result files."""

import argparse

from mpomdp_agents.cli import tabulating


def add_arguments(parser: argparse.ArgumentParser) -> None:
    tabulating.add_file_arguments(parser)
    tabulating.add_table_arguments(parser)
    parser.add_argument(
        "--columns",
        metavar="NAME",
        help="show only the metric, with a column for each value of this setting, such as n_agents",
    )


def run(arguments: argparse.Namespace) -> int:
    from mpomdp_agents.experiments.tables import render

    summaries = tabulating.read_summaries(arguments)
    print(
        render(summaries, arguments.format, arguments.metric, arguments.against, arguments.columns)
    )
    return 0
