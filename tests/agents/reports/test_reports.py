import csv
import io
import json
import math
from xml.etree import ElementTree

import pytest
from scipy import stats

from mpomdp_agents.cli import main
from mpomdp_agents.planners import PLANNERS
from mpomdp_agents.reports.styles import styles_for
from mpomdp_agents.reports.summaries import summarize
from mpomdp_agents.studies.records import read_results

HOSTILE = "=A1|<b>*x*_ $\\input{y}$ 5% & #\n\x1b[2J"


def lines(planner, returns, n_agents=4, label=None, first=0, **options):
    settings = {"problem": "FFG", "file_sha256": None, "env": {"n_agents": n_agents}}
    settings |= {"planner": planner, "options": options, "planning_model": {}, "seed": 0}
    common = {"mpomdp_format": 1, "version": "1", "label": label or planner, "n_agents": n_agents}
    common |= {"settings": settings, "seconds": 1, "deprivations": 0}
    common |= {"decision_seconds": [0.5], "simulations": [0 if planner == "random" else 7]}
    return [
        json.dumps(
            common
            | {"episode": k, "seed": k, "return": value, "undiscounted_return": 2 * value}
            | {"steps": 10 - value, "terminated": value > 2}
        )
        for k, value in enumerate(returns, first)
    ]


@pytest.fixture
def saved(tmp_path):
    def save(*cells):
        path = tmp_path / "results.jsonl"
        path.write_text("".join(f"{line}\n" for cell in cells for line in cell))
        return str(path)

    return save


@pytest.fixture
def report(capsys):
    def run(*words):
        assert main(["report", *words]) == 0
        return capsys.readouterr().out

    return run


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_figures_equal_scipys_and_pairs_go_by_episode(saved, report):
    path = saved(lines("pomcp", [1, 5, 2, 8, 3])[::-1], lines("random", [4, 0, 7, 1, 9], first=1))
    # The file is given twice, and must count once.
    row, _ = rows_of(report(path, path, "--format", "csv", "--against", "random"))
    paired = stats.ttest_rel([5, 2, 8, 3], [4, 0, 7, 1]).confidence_interval()
    expected = {
        "episodes": 5,
        "mean": 3.8,
        "ci": stats.ttest_1samp([1, 5, 2, 8, 3], 0).confidence_interval().high - 3.8,
        "pairs": 4,
        "difference": 1.5,
        "difference_ci": paired.high - 1.5,
        "terminated_rate": 0.6,
        "terminated_low": stats.binomtest(3, 5).proportion_ci(method="wilson").low,
        "steps_to_end": (5 + 2 + 7) / 3,
    }
    assert {name: float(row[name]) for name in expected} == pytest.approx(expected)


def test_a_counterpart_has_the_same_team_and_budget(saved, report):
    path = saved(
        lines("fs-pft", [10, 10], simulations=10, maximizer="ve"),
        lines("fs-pft", [20, 20], simulations=99, maximizer="ve"),
        lines("fs-pft", [30, 30], n_agents=8, simulations=10, maximizer="ve"),
        lines("pomcp", [1, 1], simulations=10),
        lines("pomcp", [2, 2], simulations=99),
        lines("random", [5, 5]),
    )
    for against, expected in [
        ("pomcp", [9, 18, None, None, None, None]),
        ("random", [5, 15, None, -4, -3, None]),
    ]:
        entries = json.loads(report(path, "--json", "--against", against))
        assert [entry["difference"] for entry in entries] == expected


def test_a_counterpart_at_another_budget_is_none(saved, report):
    path = saved(
        lines("fs-pft", [10, 10], simulations=10),
        lines("fs-pft", [20, 20], simulations=99),
        lines("pomcp", [1, 1], simulations=10),
    )
    entries = json.loads(report(path, "--json", "--against", "pomcp"))
    assert [entry["difference"] for entry in entries] == [9, None, None]


def test_columns_and_where(saved, report):
    path = saved(
        lines("fs-pft", [1, 1, 1], n_agents=16, maximizer="ve"),
        lines("fs-pft", [2, 2], maximizer="ve"),
        lines("fs-pft", [3, 3, 3], maximizer="max-plus"),
        lines("random", [4, 4, 4]),
    )
    text = report(path, "--columns=n_agents", "--where=maximizer=ve", "--format=markdown")
    assert text.splitlines()[2:6] == [
        "| planner | n_agents=4 | n_agents=16 |",
        "| :-- | --: | --: |",
        "| fs-pft | 2.00 ± 0.00 (2) | 1.00 ± 0.00 |",
        "| random | 4.00 ± 0.00 |  |",
    ]


def test_a_planner_on_its_default_budget_is_not_shown_under_anothers(saved, report):
    baseline = lines("random", [3, 3])
    path = saved(lines("pomcp", [1, 1], simulations=5), lines("auto", [2, 2]), baseline)
    assert "simulations" not in report(path).splitlines()[0]
    assert report(path, "--columns=simulations", "--format=markdown").splitlines()[2:7] == [
        "| planner | simulations=default | simulations=5 |",
        "| :-- | --: | --: |",
        "| pomcp |  | 1.00 ± 0.00 |",
        "| auto | 2.00 ± 0.00 |  |",
        "| random | 3.00 ± 0.00 | 3.00 ± 0.00 |",
    ]


def test_labels_stay_text(saved, report):
    path = saved(lines("pomcp", [1, 2], label=HOSTILE))
    assert r"5% & #\n\x1b[2J" in report(path)
    assert rows_of(report(path, "--format", "csv"))[0]["label"].startswith("'=A1|")
    markdown = r"| =A1\|&lt;b&gt;\*x\*\_ \$\\input{y}\$ 5% &amp; #\\n\\x1b\[2J |"
    assert markdown in report(path, "--format", "markdown")
    latex = (
        r"=A1\textbar{}\textless{}b\textgreater{}{*}x{*}\_ \$\textbackslash{}input\{y\}\$ 5\% \& \#"
    )
    assert latex in report(path, "--format", "latex")


def test_a_figure_shows_each_cell_once_and_never_joins_different_settings(saved):
    pytest.importorskip("matplotlib")
    from mpomdp_agents.reports.plots import draw

    path = saved(
        lines("fs-pft", [1, 3], simulations=10, maximizer="ve"),
        lines("fs-pft", [5, 7], simulations=1000, maximizer="ve"),
        lines("fs-pft", [8, 8], simulations=10, maximizer="max-plus"),
        lines("random", [0, 0]),
    )
    first, second = draw(summarize(read_results(path).records), "budget", "return").axes
    assert second.get_title() == "FFG, maximizer=ve"
    (line, _, (bars,)), (level, _, _) = second.containers
    assert line.get_xydata().tolist() == [[10, 2], [1000, 6]]
    assert level.get_xdata()[0] > 1000 and list(second.lines[-1].get_ydata()) == [0, 0]
    half_width = math.tan(0.475 * math.pi)  # Student's t with one degree of freedom is Cauchy.
    assert bars.get_segments()[0][:, 1] == pytest.approx([2 - half_width, 2 + half_width])
    assert first.containers[0][0].get_color() == line.get_color()
    # With one budget, the axis names the planners and the title gives the budget.
    assert [name.get_text() for name in first.get_xticklabels()] == ["fs-pft", "random"]
    assert first.get_title() == "FFG, maximizer=max-plus, simulations=10"


@pytest.mark.parametrize(("sizes", "scale"), [([4, 16, 64], "log"), ([3, 4, 5, 6], "linear")])
def test_the_axis_spreads_the_teams_evenly(saved, sizes, scale):
    from mpomdp_agents.reports.plots import draw

    path = saved(*(lines("random", [1, 2], n_agents=size) for size in sizes))
    assert draw(summarize(read_results(path).records), None, "return").axes[0].get_xscale() == scale


def test_a_reference_is_drawn_only_where_it_holds(saved, tmp_path, capsys):
    from mpomdp_agents.reports.panels import Reference
    from mpomdp_agents.reports.plots import draw

    path = saved(*(lines("pomcp", [1, 2], n, simulations=k) for n in (4, 8) for k in (10, 20)))
    cells = summarize(read_results(path).records)
    references = [Reference("best", 7, {"n_agents": 4}), Reference("zero", 0)]
    small, large = draw(cells, "budget", "return", references).axes
    assert [[text.get_text() for text in axes.texts] for axes in (small, large)] == [
        ["best", "zero"],
        ["zero"],
    ]
    (left, level), (right, _) = (
        draw(cells, "agents", "return", references[:1]).axes[0].lines[-1].get_xydata()
    )
    assert level == 7 and left < 4 < right < 5
    assert main(["plot", path, "--reference", "best=7,n_agents=5"]) == 1
    assert "no cell has n_agents = 5" in capsys.readouterr().err


def test_every_planner_has_a_colour_of_its_own_in_any_company():
    together = styles_for([*PLANNERS, "mine", "yours"])
    assert len({style.color for style in together.values()}) == len(together)
    assert all(styles_for([name])[name] == together[name] for name in PLANNERS)


def test_plot_writes_each_format_and_keeps_labels_as_text(saved, tmp_path):
    pytest.importorskip("matplotlib")
    label = "_$\\frac{ <b>"
    path = saved(lines("pomcp", [1, 2], label=label), lines("random", [3], n_agents=8))
    for suffix, start in [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")]:
        picture = tmp_path / f"figure.{suffix}"
        assert main(["plot", path, "--out", str(picture)]) == 0
        assert picture.read_bytes().startswith(start)
    ElementTree.parse(picture)
    assert "_$\\frac{ &lt;b&gt;" in picture.read_text()
