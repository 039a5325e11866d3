"""Learning curves: a metric against training steps, over training seeds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpomdp_agents.intervals import Estimate, student
from mpomdp_agents.reports.axes import draw_reference
from mpomdp_agents.reports.panels import Panel, Reference, position
from mpomdp_agents.reports.styles import Style, styles_for
from mpomdp_agents.reports.summaries import Summary, group
from mpomdp_agents.studies.setups import TRAINING_SEED, TRAINING_STEPS
from mpomdp_envs.tasks import Task

Curve = dict[float, Estimate]  # by training steps, in order
_LEVEL_DASHES = (0, (4, 2))


def styles_of(panels: Sequence[Panel], metric: str) -> dict[str, Style]:
    """Learners have solid lines, and levels have dashed ones without markers."""
    learners = {cell.label for panel in panels for cell in panel.cells if _steps(cell) is not None}
    others = {label for panel in panels for label in _levels(panel, metric)}
    others |= {cell.label for panel in panels for cell in panel.cells}
    return {
        label: style._replace(linestyle="-")
        if label in learners
        else style._replace(marker="", linestyle=_dashes_of(style))
        for label, style in styles_for(learners | others).items()
    }


def _dashes_of(style: Style) -> Any:
    """The references' colours are alike, so each keeps its own dashes."""
    return _LEVEL_DASHES if isinstance(style.linestyle, str) else style.linestyle


def draw_panel(
    axes: Any,
    panel: Panel,
    x: str,
    metric: str,
    styles: Mapping[str, Style],
    references: Sequence[Reference],
) -> list[str]:
    """Returns the parts of the panel's title."""
    from matplotlib.ticker import EngFormatter, MaxNLocator

    for line in panel.lines:
        style = styles[line[0].label]
        runs = [run for cells in group(line, [TRAINING_SEED]) if (run := _run(cells, metric))]
        for run in runs:
            heights = [estimate.mean for estimate in run.values()]
            axes.scatter(list(run), heights, s=4, color=style.color, alpha=0.5, linewidths=0)
        if runs and (curve := _over_seeds(runs)):
            means, lows, highs = zip(*curve.values(), strict=True)
            sparse = {"markevery": math.ceil(len(curve) / 10), "label": line[0].label}
            axes.plot(list(curve), means, **style._asdict(), **sparse)
            axes.fill_between(list(curve), lows, highs, color=style.color, alpha=0.15, linewidth=0)
    for label, level in _levels(panel, metric).items():
        look = {
            "color": styles[label].color,
            "linestyle": _dashes_of(styles[label]),
            "linewidth": 0.9,
        }
        axes.axhline(level, label=label, zorder=1.5, **look)
    axes.set_xlim(0, axes.get_xlim()[1])
    for reference in references:
        if reference.cells_of(panel):
            draw_reference(axes, reference, *axes.get_xlim())
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_xlabel("training steps")
    return panel.title


def _steps(cell: Summary) -> float | None:
    return position(cell, TRAINING_STEPS)


def _run(cells: Sequence[Summary], metric: str) -> Curve:
    points = {at: cell.estimate(metric) for cell in cells if (at := _steps(cell)) is not None}
    return {at: points[at] for at in sorted(points) if not math.isnan(points[at].mean)}


def _over_seeds(runs: Sequence[Curve]) -> Curve:
    """Only where all runs have got to, or the mean would jump as one of them ends.

    Runs seldom save on the very same steps, so each is interpolated between its checkpoints.
    """
    if len(runs) == 1:
        return runs[0]
    first, last = max(map(min, runs)), min(map(max, runs))
    steps = sorted({at for run in runs for at in run if first <= at <= last})
    means = [np.interp(steps, list(run), [each.mean for each in run.values()]) for run in runs]
    return dict(zip(steps, map(student, np.transpose(means)), strict=True))


def _levels(panel: Panel, metric: str) -> dict[str, float]:
    """The task's own scores, and the means of results that state no training steps."""
    task = panel.cells[0].task
    levels = {} if task is None else _shipped(task, metric)
    for line in panel.lines:
        if means := [cell.estimate(metric).mean for cell in line if _steps(cell) is None]:
            levels[line[0].label] = float(np.mean(means))
    return levels


def _shipped(task: Task, metric: str) -> dict[str, float]:
    scores = task.scores.items()
    return {
        "return": {name: score.discounted for name, score in scores},
        "undiscounted_return": {name: score.undiscounted for name, score in scores},
        "normalized": {name: float(task.normalize(score.discounted)) for name, score in scores},
    }.get(metric, {})
