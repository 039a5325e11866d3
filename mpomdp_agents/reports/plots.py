"""Figures of a metric against one setting."""

import io
import itertools
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpomdp_agents.reports.metrics import METRICS
from mpomdp_agents.reports.panels import Panel, arrange, choose_x, position
from mpomdp_agents.reports.styles import Style, styles_for
from mpomdp_agents.reports.summaries import Summary
from mpomdp_agents.studies.text import printable
from mpomdp_envs.extras import import_extra

_MAX_PANELS = 36
_WIDTH, _PANEL_HEIGHT = 7.0, 2.7  # inches; the width is that of a page's text
_LOG_RATIO = 20
_AXIS_NAMES = {
    "n_agents": "agents",
    "simulations": "simulations per decision",
    "time_limit": "seconds per decision",
    "return": "discounted return",
    "terminated": "share of episodes terminated",
}
_LOOK: Any = {
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#EBEBEB",
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "legend.frameon": False,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "svg.hashsalt": "mpomdp",
    # Labels stay text.
    "text.parse_math": False,
    "text.usetex": False,
}
_NO_DATE = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def save_plot(summaries: Sequence[Summary], path: Path, x: str | None, metric: str) -> None:
    matplotlib = import_extra("matplotlib", "plot", "plotting")
    kind, picture = path.suffix[1:].lower(), io.BytesIO()
    with matplotlib.rc_context(_LOOK):
        draw(summaries, x, metric).savefig(picture, format=kind, metadata=_NO_DATE.get(kind))
    path.write_bytes(picture.getvalue())


def draw(summaries: Sequence[Summary], x: str | None, metric: str) -> Any:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    x = choose_x(summaries, x)
    panels = arrange(summaries, x)
    if len(panels) > _MAX_PANELS:
        raise ValueError(
            f"these results make {len(panels)} panels, and a figure holds {_MAX_PANELS}: "
            "choose some with --where"
        )
    if not any(cell.values(metric) for cell in summaries):
        raise ValueError("no episode terminated, so there are no steps to plot")
    styles = styles_for(cell.label for cell in summaries)
    columns = len(panels) if len(panels) < 3 else 2 if len(panels) == 4 else 3
    rows = math.ceil(len(panels) / columns)
    width = _WIDTH if columns > 1 else 4.5
    names = [textwrap.fill(printable(label), 40) for label in styles]
    entry_width = 0.6 + 0.07 * min(max(map(len, names)), 40)
    legend_rows = math.ceil(len(names) / max(int(width / entry_width), 1))
    figure = Figure((width, rows * _PANEL_HEIGHT + 0.2 * legend_rows), layout="constrained")

    first_of_world: dict[str, Any] = {}
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1, sharey=first_of_world.get(panel.world))
        first_of_world.setdefault(panel.world, axes)
        _draw_panel(axes, panel, x, metric, styles)
        title = printable(", ".join(panel.title))
        axes.set_title(textwrap.fill(title, int(12 * width / columns), max_lines=4))
        if index % columns == 0:
            axes.set_ylabel(_AXIS_NAMES.get(metric, METRICS[metric]))
    legend = figure.legend(
        [Line2D([], [], **style._asdict()) for style in styles.values()],
        ["?"] * len(names),
        loc="outside lower center",
        ncols=math.ceil(len(names) / legend_rows),
        handlelength=3,
    )
    # Set afterwards, because some Matplotlib versions drop a label that starts with "_".
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)
    return figure


def _draw_panel(axes: Any, panel: Panel, x: str, metric: str, styles: dict[str, Style]) -> None:
    placed = {
        cell: at for line in panel.lines for cell in line if (at := position(cell, x)) is not None
    }
    ticks = sorted(set(placed.values()))
    logarithmic = bool(ticks) and ticks[0] > 0 and ticks[-1] >= _LOG_RATIO * ticks[0]
    # Lines are set slightly apart, or their intervals would hide each other.
    scaled = [math.log(tick) if logarithmic else tick for tick in ticks]
    gap = min((b - a for a, b in itertools.pairwise(scaled)), default=None)
    spread = 1.0 if gap is None else min(0.3 * gap, 0.06 * (scaled[-1] - scaled[0]))
    labels = [label for label in styles if any(cell.label == label for cell in placed)]
    for line in panel.lines:
        style = styles[line[0].label]
        for cell in line:
            mean, low, high = cell.estimate(metric)
            if cell not in placed and not math.isnan(mean):  # It holds along the whole axis.
                axes.axhline(mean, color=style.color, linestyle=style.linestyle)
                if not math.isnan(low):
                    axes.axhspan(low, high, color=style.color, alpha=0.12, linewidth=0)
        if points := sorted((cell for cell in line if cell in placed), key=placed.__getitem__):
            shift = spread * ((labels.index(line[0].label) + 0.5) / len(labels) - 0.5)
            estimates = [cell.estimate(metric) for cell in points]
            axes.errorbar(
                [placed[c] * math.exp(shift) if logarithmic else placed[c] + shift for c in points],
                [mean for mean, _, _ in estimates],
                [[e.mean - e.low for e in estimates], [e.high - e.mean for e in estimates]],
                elinewidth=0.8,
                **style._asdict(),
            )
    if logarithmic:
        axes.set_xscale("log")
    shown = ticks[:: math.ceil(len(ticks) / 8) or 1]
    axes.set_xticks(shown, [f"{tick:,.10g}" for tick in shown])
    axes.minorticks_off()
    axes.set_xlabel(printable(_AXIS_NAMES.get(x, x)))
