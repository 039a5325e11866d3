import gzip
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from places import ROOT

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents.studies.records import read_results
from mpomdp_agents.studies.study import load_cells
from mpomdp_agents.studies.study_files import ready_studies
from mpomdp_agents.studies.writer import ResultWriter

TIGER = ROOT / "examples" / "models" / "tiger.pomdp"
GRID = '[[grid]]\nproblem = "FFG"\nplanners = ["random"]\n'


def study(episodes=3, **grid):
    return {"episodes": episodes, "grid": [{"problem": "FFG", "planners": ["random"], **grid}]}


def run(content, out=None, **options):
    return mpomdp_agents.run_study(content, out=out, jobs=1, progress=False, **options)


def returns(result):
    return [record["return"] for record in result.records]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "results.jsonl"


def test_a_grid_equals_evaluate_cell_by_cell_and_pandas_reads_it(out):
    planners = ["fs-w-pomcp", "random"]
    run(study(planners=planners, env={"n_agents": [2, 3]}, options={"simulations": [5, 20]}), out)
    frame = pd.read_json(out, lines=True)
    frame["budget"] = [settings["options"].get("simulations", 1) for settings in frame.settings]
    cells = frame.sort_values("episode").groupby(["n_agents", "planner", "budget"])
    assert len(cells) == 2 * (2 + 1)  # The baseline runs once for all budgets.
    for (n_agents, planner, budget), rows in cells:
        env = mpomdp_envs.make("FFG", n_agents=n_agents)
        expected = mpomdp_agents.evaluate(
            env, planner, episodes=3, simulations=budget, progress=False
        )
        assert rows["return"].tolist() == pytest.approx(expected.returns)
        assert rows["seed"].tolist() == expected.seeds.tolist()
        assert rows["decision_seconds"].map(len).tolist() == expected.steps.tolist()


def test_running_again_does_only_what_is_missing(out):
    assert run(study(), out).played == 3
    before = out.read_bytes()
    assert run(study(), out).played == 0
    assert len(run(study(2), out).records) == 2
    assert run(study(env={"n_agents": 4, "discount": 0.99}), out).played == 0
    assert run(study(planners=[{"name": "random", "label": "Chance"}]), out).played == 0
    assert out.read_bytes() == before
    larger = study(5, planners=["blind", "random"])
    resumed = run(larger, out)
    assert resumed.played == 5 + 2
    assert returns(resumed) == returns(run(larger))


def test_different_settings_are_never_pooled(out, tmp_path):
    run(study(), out)
    assert run(study(env={"n_levels": 4}), out).played == 3
    assert run({**study(), "seed": 1}, out).played == 3
    out.write_text(out.read_text().replace('"version": "', '"version": "0.0.'))
    assert run(study(), out).played == 3

    model = Path(shutil.copy(TIGER, tmp_path))
    on_file = study(problem=str(model), env={"max_cycles": 4})
    first = run(on_file, out)
    model.write_text(model.read_text().replace("-100", "-50"))
    second = run(on_file, out)
    assert second.played == 3
    assert returns(second) != returns(first)


def test_a_file_cut_anywhere_in_a_line_resumes_to_the_same_outcome(out):
    expected = returns(run(study(), out))
    whole = out.read_bytes()
    last = whole.rindex(b"\n", 0, -1) + 1
    for size in (1, 30, last, last + 1, last + 19, last + 200, len(whole) - 2, len(whole) - 1):
        for tail in (b"", b"\0" * 9):
            out.write_bytes(whole[:size] + tail)
            assert returns(run(study(), out)) == expected
            assert [json.loads(line)["return"] for line in out.read_text().splitlines()] == expected


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: "a,b\n1,2\n", "line 1: not an mpomdp result file"),
        (lambda text: "notes without a newline", "not an mpomdp result file"),
        (lambda text: '{"mine": 1}', "not an mpomdp result file"),
        (lambda text: text + "my notes", "line 4: not an mpomdp result file"),
        (lambda text: text.replace('format": 2', 'format": 3'), "needs a newer mpomdp"),
        (lambda text: '{"mpomdp_format": 3}', "needs a newer mpomdp"),
        (lambda text: '{"mpomdp_format": 3, "cut', "needs a newer mpomdp"),
        (lambda text: text[:50] + "\n" + text, "line 1: this line is damaged"),
        (lambda text: text.replace('"steps"', '"stops"'), "'steps' is missing"),
        (lambda text: text.replace('"return": ', '"return": NaN, "x": '), "finite numbers"),
    ],
)
def test_a_foreign_or_newer_file_is_refused_untouched(out, spoil, message):
    run(study(), out)
    out.write_text(spoiled := spoil(out.read_text()))
    with pytest.raises(ValueError, match=message):
        run(study(5), out)
    assert out.read_text() == spoiled


def test_a_second_writer_is_refused_under_any_name(out, tmp_path):
    first = ResultWriter(out)
    (tmp_path / "alias.jsonl").symlink_to(out)
    for name in (out, tmp_path / "alias.jsonl"):
        with pytest.raises(ValueError, match="another run is writing"):
            run(study(), name)
    first.close()
    assert run(study(), out).played == 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them(out, tmp_path, encoding):
    path = tmp_path / "study.toml"
    text = "episodes = 2\n" + GRID.replace('"random"', '{name = "random", label = "Zufällig"}')
    path.write_text(text, encoding, newline="\r\n")
    records = run(path, out).records
    assert [record["label"] for record in records] == ["Zufällig"] * 2
    out.write_text(out.read_text() + "\n", encoding, newline="\r\n")
    assert read_results(out).records == records


def test_a_compressed_file_is_read_but_never_added_to(out):
    records, plain = run(study(), out).records, mpomdp_agents.report(out)
    out.write_bytes(packed := gzip.compress(out.read_bytes()))
    assert (read_results(out).records, mpomdp_agents.report(out)) == (records, plain)
    with pytest.raises(ValueError, match="is compressed"):
        run(study(5), out)
    assert out.read_bytes() == packed
    for damaged in (packed[:-12], packed[:-8] + bytes(8), packed[:12] + bytes(40)):
        out.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged gzip file"):
            mpomdp_agents.report(out)


def test_limits_lower_the_episodes_of_matching_cells():
    content = study(9, planners=["random", "blind"], env={"n_agents": [2, 3]})
    content["limit"] = [{"planner": "blind", "n_agents": [3], "episodes": 4}]
    assert [cell.episodes for cell in load_cells(content)] == [9, 9, 9, 4]
    assert [cell.episodes for cell in load_cells(content, 20)] == [20, 20, 20, 4]
    assert [cell.episodes for cell in load_cells(content, 2)] == [2, 2, 2, 2]
    on_tasks = study(9, problem=["FFG-4", "FFG-16"]) | {
        "limit": {"problem": "FFG-16", "episodes": 4}
    }
    assert [cell.episodes for cell in load_cells(on_tasks)] == [9, 4]


def test_a_costly_cell_gets_the_episodes_that_fit(out):
    run(study(2, planners=["random", "blind"]), out)
    records = read_results(out).records
    for record in records:
        record["seconds"] = {"random": 1000, "blind": 0.001}[record["planner"]]
    out.write_text("".join(json.dumps(record) + "\n" for record in records))
    result = run(study(6, planners=["random", "blind"]), out, cell_seconds=500)
    assert [record["planner"] for record in result.records] == ["random"] * 2 + ["blind"] * 6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "grid: a study needs"),
        ("episodes = \n", "not valid TOML.*line 1"),
        ("format = 2\nnovel = 1\n" + GRID, "needs a newer mpomdp"),
        ("episode = 3\n" + GRID, "episode: unknown key .*did you mean 'episodes'"),
        ("seed = 2024-01-01\n" + GRID, "seed must be"),
        (GRID + "episodes = 0", r"grid\[1\].episodes must be"),
        (GRID + GRID.replace("planners", "planer"), r"grid\[2\].planer: unknown key"),
        (GRID.replace("FFG", "FGG"), r"grid\[1\].problem: unknown problem"),
        (GRID.replace('"random"', '"random", "x"'), r"grid\[1\].planners\[2\]: unknown planner"),
        (GRID.replace('"random"', ""), "planners is an empty list"),
        (GRID.replace('"random"', '{name = "pomcp", deep = 1}'), r"planners\[1\].deep: unknown"),
        (GRID + "env = 3", "env must be a table"),
        (GRID + "env.n_agents = [4, 0]", r"grid\[1\].env.n_agents: n_agents must be"),
        (GRID + "env.n_agents = [1, true]", r"grid\[1\].env.n_agents: n_agents must be"),
        (GRID + "env.size = 3", r"grid\[1\].env.size: unknown FFG option"),
        (GRID + "env.flame_chances = [0.1, 0.2]", "write a value that is a list as"),
        (GRID + "options.seed = 3", r"grid\[1\].options.seed: unknown key"),
        (GRID + "options.time_limit = inf", "options.time_limit must be"),
        (GRID + "options.depth = 'deep'", r"grid\[1\].options.depth: depth must be"),
        (GRID.replace("random", "pomcp") + "options.depth = [2, -1]", r"options.depth: depth"),
        (GRID.replace("random", "pomcp") + "planning_model.x = 1", "planning_model.x: unknown"),
        (GRID + "[[limit]]\nn_agents = 5\nepisodes = 1", r"limit\[1\].n_agents: no cell has"),
        (GRID + "[[limit]]\nagents = 4\nepisodes = 1", r"limit\[1\].agents: unknown key"),
        (GRID + "".join(f"env.{name} = {[*range(99)]}\n" for name in "abcde"), "may have 10000"),
    ],
)
def test_a_mistake_is_reported_with_its_key_before_anything_runs(out, tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "study.toml", out)
    assert not out.exists()


@pytest.mark.parametrize("name", [name for name in ready_studies() if name.startswith("paper")])
def test_the_ready_studies_are_valid_and_use_the_papers_settings(name):
    cells = [cell.settings for cell in load_cells(name)]
    assert len({cell.planner for cell in cells} - {"auto"}) == 9 + len(["blind", "random"])
    for cell in cells:
        assert "time_limit" not in cell.options
        assert cell.env.get("flicker", 0) == 0
        if cell.problem == "MARS" and cell.options:
            assert (cell.env["mask"], cell.planning_model) == (False, {"penalty": 100})
