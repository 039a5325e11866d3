"""Summaries as tables. See docs/studies.md."""

import json
import math
from collections.abc import Sequence
from typing import Any

from mpomdp_agents.evaluation.intervals import Estimate
from mpomdp_agents.reports import markup
from mpomdp_agents.reports.metrics import METRICS
from mpomdp_agents.reports.summaries import Summary, differences, group, order, varying
from mpomdp_agents.studies.records import settings_fields
from mpomdp_agents.studies.text import show

Gaps = dict[Summary, tuple[Estimate, int]]
_WRITERS = {"text": markup.as_text, "markdown": markup.as_markdown, "latex": markup.as_latex}
_INTERVALS = "Means ± 95% intervals."
_RATE = (
    "terminated: the share of episodes that reached a terminal state (the capture rate in "
    "CaptureTarget), with its Wilson interval."
)


def render(
    summaries: Sequence[Summary],
    style: str = "text",
    metric: str = "return",
    against: str | None = None,
    columns: str | None = None,
) -> str:
    """One table per problem, or for CSV and JSON one entry per cell."""
    gaps = {} if against is None else differences(summaries, against, metric)
    if style in ("csv", "json"):
        if columns is not None:
            raise ValueError(f"{style} has one entry per cell, so it takes no --columns")
        if style == "csv":
            return markup.as_csv([_csv_row(cell, gaps) for cell in summaries])
        return json.dumps([_json_entry(cell, gaps) for cell in summaries], indent=2)
    known = dict.fromkeys(name for cell in summaries for name in cell.fields)
    if columns is not None and columns not in known:
        raise ValueError(f"unknown setting {columns!r}; choose from {', '.join(known)}")
    tables = [
        _long_table(cells, metric, against, gaps)
        if columns is None
        else _wide_table(cells, metric, against, gaps, columns)
        for cells in group(summaries, ["problem"])
    ]
    return "\n\n".join(map(_WRITERS[style], tables))


class _Layout:
    """Settings that differ between the cells get a column. The others go in the title."""

    def __init__(self, cells: Sequence[Summary], without: str | None = None) -> None:
        self.worlds = [name for name in varying([c.world for c in cells]) if name != without]
        searching = [cell for cell in cells if not cell.is_baseline]
        # Baselines call for no column of options, unless a label has cells of both kinds.
        mixed = {c.label for c in searching} & {c.label for c in cells if c.is_baseline}
        methods = [cell.method for cell in (cells if mixed else searching)]
        self.methods = [name for name in varying(methods) if name != without]
        self.header = [*self.worlds, "planner", *map(_option_heading, self.methods)]

        first, shown = cells[0], {*self.worlds, *self.methods, without}
        common = first.world | (searching[0].method if searching else {})
        details = [
            f"{_option_heading(name)}={show(value)}"
            for name, value in common.items()
            if name not in {*shown, "problem", "version"} and value is not None
        ]
        self.title = f"{first.settings.problem}: {', '.join(details)}"
        rank = {label: at for at, label in enumerate(dict.fromkeys(c.label for c in cells))}
        self.cells = sorted(
            cells,
            key=lambda cell: (
                [order(cell.world.get(name)) for name in self.worlds],
                rank[cell.label],
                [order(cell.method.get(name)) for name in self.methods],
            ),
        )

    def lead(self, cell: Summary) -> list[str]:
        options = [show(cell.method[k]) if k in cell.method else "" for k in self.methods]
        return [*(show(cell.world.get(name)) for name in self.worlds), cell.label, *options]


def _option_heading(name: str) -> str:
    return "algorithm" if name == "planner" else name


def _long_table(
    cells: Sequence[Summary], metric: str, against: str | None, gaps: Gaps
) -> markup.Table:
    layout = _Layout(cells)
    cells = layout.cells
    metrics, notes = [metric], [_INTERVALS]
    if any(cell.values("steps") for cell in cells):
        metrics += [name for name in ("terminated", "steps") if name != metric]
    columns = {"episodes": [str(len(cell.episodes)) for cell in cells]}
    for name in metrics:
        columns[METRICS[name]] = _estimates([cell.estimate(name) for cell in cells], name)
        if name == metric and against is not None:
            columns[f"minus {against}"] = _estimates([gaps[cell][0] for cell in cells], "gap")
            notes.append(f"minus {against}: paired over the episodes that both have played.")
    if "terminated" in metrics:
        notes.append(_RATE)
    times = [1000 * cell.per_decision("decision_seconds") for cell in cells]
    columns["ms/decision"] = [f"{time:.{2 if time < 10 else 0}f}" for time in times]
    if any(counts := [cell.per_decision("simulations") for cell in cells]):
        columns["sims/decision"] = [f"{count:.0f}" if count else "" for count in counts]
    if any(cell.deprived for cell in cells):
        columns["deprived"] = [str(cell.deprived) for cell in cells]
        notes.append("deprived: episodes in which the belief ran empty.")
    rows = [
        [*layout.lead(cell), *numbers]
        for cell, *numbers in zip(cells, *columns.values(), strict=True)
    ]
    return markup.Table(layout.title, [*layout.header, *columns], rows, len(layout.header), notes)


def _wide_table(
    cells: Sequence[Summary], metric: str, against: str | None, gaps: Gaps, across: str
) -> markup.Table:
    """One number per cell, with a column for each value of one setting."""
    layout = _Layout(cells, without=across)
    cells = [cell for cell in layout.cells if cell.label != against]
    estimates = [gaps[cell][0] if gaps else cell.estimate(metric) for cell in cells]
    entries = dict(zip(cells, _estimates(estimates, "gap" if gaps else metric), strict=True))
    counts = {cell: gaps[cell][1] if gaps else len(cell.episodes) for cell in cells}
    most = max(counts.values(), default=0)
    # A baseline holds at every budget, so it fills its row.
    swept = {c.label for c in cells if across in c.fields or not c.is_baseline}
    placed = [cell for cell in cells if cell.label in swept] or cells
    values = dict.fromkeys(map(show, sorted((c.fields.get(across) for c in placed), key=order)))
    rows = []
    for line in group(cells, [*layout.worlds, "label", *layout.methods]):
        found: dict[str, str] = {}
        for cell in line:
            entry = entries[cell] + (f" ({counts[cell]})" if 0 < counts[cell] < most else "")
            found |= dict.fromkeys(
                [show(cell.fields.get(across))] if cell in placed else values, entry
            )
        rows.append([*layout.lead(line[0]), *(found.get(value, "") for value in values)])
    what = METRICS[metric] + (f" minus that of {against}, paired" if gaps else "")
    notes = [f"Shown: {what}, over {most} episodes unless a count follows in parentheses."]
    notes.append(_RATE if metric == "terminated" and not gaps else _INTERVALS)
    header = [*layout.header, *(f"{across}={value}" for value in values)]
    return markup.Table(layout.title, header, rows, len(layout.header), notes)


def _estimates(estimates: Sequence[Estimate], kind: str) -> list[str]:
    """A column shares its decimals: enough for three digits of its largest mean."""
    largest = max((abs(mean) for mean, _, _ in estimates if not math.isnan(mean)), default=0)
    digits = 2 if not largest else min(max(2 - math.floor(math.log10(largest)), 2), 9)
    entries = []
    for estimate in estimates:
        if math.isnan(estimate.mean):
            entries.append("")
        elif kind == "terminated":
            entries.append("{:.2f} [{:.2f}, {:.2f}]".format(*estimate))
        else:
            places = 1 if kind == "steps" else digits
            entry = f"{estimate.mean:{'+' if kind == 'gap' else ''}z.{places}f}"
            known = not math.isnan(estimate.half_width)
            entries.append(entry + (f" ± {estimate.half_width:.{places}f}" if known else ""))
    return entries


def _figures(cell: Summary, gaps: Gaps) -> dict[str, Any]:
    figures: dict[str, Any] = {"episodes": len(cell.episodes)}
    for metric, prefix in (("return", ""), ("undiscounted_return", "undiscounted_")):
        estimate = cell.estimate(metric)
        figures |= {f"{prefix}mean": estimate.mean, f"{prefix}ci": estimate.half_width}
    rate, steps = cell.estimate("terminated"), cell.estimate("steps")
    figures |= {"terminated_rate": rate.mean}
    figures |= {"terminated_low": rate.low, "terminated_high": rate.high}
    figures |= {"steps_to_end": steps.mean, "steps_to_end_ci": steps.half_width}
    if gaps:
        gap, pairs = gaps[cell]
        figures |= {"difference": gap.mean, "difference_ci": gap.half_width, "pairs": pairs}
    return figures | {
        "seconds_per_decision": cell.per_decision("decision_seconds"),
        "simulations_per_decision": cell.per_decision("simulations"),
        "deprived_episodes": cell.deprived,
        "seconds": cell.seconds,
    }


def _names(cell: Summary) -> dict[str, Any]:
    return {
        "problem": cell.settings.problem,
        "n_agents": cell.world["n_agents"],
        "planner": cell.settings.planner,
        "label": cell.label,
    }


def _csv_row(cell: Summary, gaps: Gaps) -> dict[str, Any]:
    figures = _figures(cell, gaps)
    settings = {
        f"settings.{name}" if name in figures else name: (
            show(value) if isinstance(value, list | dict | bool) else value
        )
        for name, value in cell.fields.items()
    }
    return _names(cell) | figures | settings


def _json_entry(cell: Summary, gaps: Gaps) -> dict[str, Any]:
    figures = {k: None if math.isnan(v) else v for k, v in _figures(cell, gaps).items()}
    return _names(cell) | {
        **figures,
        "returns": list(cell.values("return").values()),
        "version": cell.settings.version,
        "settings": settings_fields(cell.settings),
    }
