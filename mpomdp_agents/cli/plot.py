"""`mpomdp plot`: figures from result files."""

import argparse
from pathlib import Path

from mpomdp_agents.cli import showing

_SUFFIXES = (".png", ".svg", ".pdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    showing.add_file_arguments(parser)
    parser.add_argument(
        "--x",
        metavar="NAME",
        help="agents, budget, or any numeric setting (default: agents if they vary, else budget)",
    )
    parser.add_argument(
        "--out",
        type=_picture,
        metavar="FILE",
        help=".png, .svg or .pdf (default: the first result file's name, with .png)",
    )
    showing.add_metric_argument(parser)


def run(arguments: argparse.Namespace) -> int:
    from mpomdp_agents.reports.plots import save_plot

    summaries = showing.read_summaries(arguments)
    out = arguments.out or Path(arguments.files[0]).with_suffix(".png")
    if out.exists() and any(out.samefile(path) for path in arguments.files):
        raise ValueError(f"the figure would overwrite the results in {out}")
    save_plot(summaries, out, arguments.x, arguments.metric)
    print(f"wrote {out}")
    return 0


def _picture(text: str) -> Path:
    if Path(text).suffix.lower() not in _SUFFIXES:
        raise argparse.ArgumentTypeError(f"{text!r} must end in one of {', '.join(_SUFFIXES)}")
    return Path(text)
