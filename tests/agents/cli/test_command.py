import ctypes
import json
import signal
import subprocess
import sys
import time

import pytest
from places import ROOT
from sessions import write  # noqa: F401

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents.cli import main
from mpomdp_agents.cli.arguments import ENV_OPTIONS
from mpomdp_agents.planners import PLANNERS
from mpomdp_agents.studies.problems import problem_defaults
from mpomdp_envs.registry import PROBLEMS

TIGER = ROOT / "examples" / "models" / "tiger.pomdp"
QUICK = ["--jobs", "1", "--quiet", "--episodes", "4"]


def run_json(capsys, *words):
    assert main(["run", *words, *QUICK, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def returns(env, planner, **options):
    result = mpomdp_agents.evaluate(env, planner, episodes=4, progress=False, **options)
    return result.returns.tolist()


def test_help_imports_nothing_heavy():
    script = """if True:
        import sys
        from mpomdp_agents.cli import _COMMANDS, main
        assert not any(main([*words, "--help"]) for words in [[], *zip(_COMMANDS)])
        sys.exit(", ".join({"numpy", "numba", "gymnasium", "matplotlib"} & set(sys.modules)) or 0)
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_every_environment_option_has_a_flag():
    assert set(ENV_OPTIONS) == {option for name in PROBLEMS for option in problem_defaults(name)}


def test_the_version_is_that_of_the_source(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"mpomdp {mpomdp_envs.__version__}\n"


def test_a_failed_episode_shows_its_traceback_on_request(write, capsys, monkeypatch):  # noqa: F811
    write("failing.py", "def policy(env):\n    return lambda observations: 1 / 0\n")
    for wanted in ("", "1"):
        monkeypatch.setenv("MPOMDP_TRACEBACK", wanted)
        assert main(["run", "FFG", "--policy", "failing:policy", *QUICK]) == 1
        assert ('failing.py", line 2' in capsys.readouterr().err) == bool(wanted)


def test_list(capsys):
    assert main(["list"]) == 0
    assert {*PROBLEMS, *PLANNERS, "paper-ffg", "n_levels=3"} <= set(capsys.readouterr().out.split())


def test_run_equals_evaluate_with_the_same_options(capsys):
    command = (
        "MARS --agents 2 --size 4 --rocks [[1,1],[2,3]] --no-mask --max-cycles 6 --seed 3 "
        "--planner fs-w-pomcp --planner random --simulations 50 --graph [[0,1]] "
        "--no-reuse-tree --planning-model penalty=100"
    )
    planned, baseline = run_json(capsys, *command.split())
    rules = {"n_agents": 2, "size": 4, "rocks": [(1, 1), (2, 3)], "mask": False, "max_cycles": 6}
    env = mpomdp_envs.make("MARS", **rules)
    assert baseline["returns"] == returns(env, "random", seed=3)
    assert planned["returns"] == returns(
        env,
        "fs-w-pomcp",
        seed=3,
        simulations=50,
        graph=[(0, 1)],
        reuse_tree=False,
        planning_model=mpomdp_envs.make("MARS", **rules, penalty=100).model,
    )
    assert planned["simulations_per_decision"] == 50


def test_a_layout_for_each_episode(capsys):
    words = ["MARS", "--size", "4", "--n-rocks", "6", "--planner", "random", "--layout-seed"]
    (drawn,), (fixed,) = run_json(capsys, *words, "episode"), run_json(capsys, *words, "1")
    expected = returns(
        lambda seed: mpomdp_envs.make("MARS", size=4, n_rocks=6, layout_seed=seed), "random"
    )
    assert drawn["returns"] == expected != fixed["returns"]


def test_a_model_file(capsys):
    (entry,) = run_json(capsys, str(TIGER), "--planner", "random", "--max-cycles", "3")
    assert entry["returns"] == returns(mpomdp_envs.load(TIGER, max_cycles=3), "random")


def test_a_policy_and_a_model_from_the_current_folder(capsys, tmp_path, monkeypatch):
    (tmp_path / "my_rovers.py").write_text(
        "import mpomdp_envs\n"
        "def model(side): return mpomdp_envs.make('MARS', size=side, n_rocks=1).model\n"
        "def east(env): return lambda observations: dict.fromkeys(observations, 1)\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (entry,) = run_json(capsys, "my_rovers:model", "--env", "side=3", "--policy", "my_rovers:east")
    assert entry["mean"] == pytest.approx(30 * 0.95**2)
    assert (entry["terminated_rate"], entry["steps_to_end"]) == (1, 3)


def test_the_table_has_a_row_for_each_planner(capsys):
    assert main(["run", "MARS", "--planner", "blind", "--planner", "random", *QUICK]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[4].startswith("blind 4 14.63 ± 0.00 1.00 [0.51, 1.00] 15.0 ± 0.0")
    assert lines[5].startswith("random 4")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fly", "invalid choice: 'fly'"),
        ("run", "required: problem"),
        ("run FGG", "did you mean 'FFG'"),
        ("run missing.dpomdp", "no model file 'missing.dpomdp'"),
        ("run FFG --planner pomcq", "unknown planner 'pomcq'"),
        ("run FFG --planner EdgeAverages", "give your own as MODULE:CLASS"),
        ("run FFG --sweeps 3", "planner's option, write --option sweeps=VALUE"),
        ("solve FFG --rooms=3", "--rooms=3; for your own model's option, write --env rooms=VALUE"),
        ("run FFG --simulation 3", "did you mean --simulations?"),
        ("report a.jsonl --sweeps", "unrecognized arguments: --sweeps (see"),
        ("run FFG --planner random --agents 0", "n_agents must be an integer from 1"),
        ("run FFG --planner random --agents many", "not 'many'"),
        ("run FFG --planner random --size 3", "unknown FFG option 'size'"),
        ("run FFG --episodes -1", "--episodes must be"),
        ("run FFG --planner random --jobs 0", "jobs, unless"),
        ("run FFG --planner pomcp --simulations 0", "simulations must be"),
        ("run FFG --planner random --simulations nan", "not 'nan'"),
        ("run FFG --planner pomcp --planning-model penalty", "expected NAME=VALUE"),
        ("run FFG --planner random --against blind", "unknown --against planner 'blind'"),
        ("run FFG --policy mine", "expected module:function"),
        ("run FFG --policy no_such_module:make", "No module named 'no_such_module'"),
        ("run FFG --planner random --out no/such/folder.jsonl", "there is no folder"),
        ("run FFG --planner random --out .", "not a regular file"),
        ("study missing.toml", "the ready studies are"),
        ("report missing.jsonl", "missing.jsonl: No such file"),
        ("plot results.jsonl --out figure.doc", "must end in one of"),
    ],
)
def test_an_error_is_one_line(capsys, words, message):
    assert main(words.split()) != 0
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_compiling_is_announced_once(capsys, monkeypatch):
    from mpomdp_agents.cli import listing
    from mpomdp_envs.compiled.cache import compile_log

    monkeypatch.setattr(listing, "run", lambda _: [compile_log.info(name) for name in "ab"] and 0)
    assert main(["list"]) == 0
    assert capsys.readouterr().err.count("compiling for the first time") == 1


LEANING = """
import mpomdp_agents

class Leaning(mpomdp_agents.Policy):
    def __init__(self, env, side=0, simulations=0, seed=None):
        super().__init__(env, seed=seed)
        self.actions = [side] * simulations + [1 - side] * (4 - simulations)

    def decide(self, observations):
        return self.actions
"""


def test_a_class_gets_its_own_options_and_the_shared_ones_that_it_names(write, capsys):  # noqa: F811
    write("leaning.py", LEANING)
    words = [
        "FFG",
        "--planner",
        "leaning.py:Leaning",
        "--planner",
        "pomcp",
        "--simulations",
        "3e0",
        "--depth",
        "2",
    ]
    own, built_in = run_json(capsys, *words, "--option", "side=1")
    assert own["settings"]["options"] == {"simulations": 3, "side": 1}
    assert built_in["settings"]["options"] == {"simulations": 3, "depth": 2}
    assert own["returns"] == returns(mpomdp_envs.make("FFG"), lambda env: lambda _: [1, 1, 1, 0])
    grid = {"problem": "FFG", "planners": [{"name": "leaning:Leaning", "side": 1}]}
    grid["options"] = {"simulations": 3, "depth": [1, 2]}
    result = mpomdp_agents.run_study({"grid": grid}, episodes=4, jobs=1, progress=False)
    assert [record["return"] for record in result.records] == own["returns"]
    assert main(["run", *words, "--option", "sides=1"]) == 1
    assert "--option sides is no option of" in capsys.readouterr().err


def test_an_option_that_no_planner_uses_is_named(capsys, caplog):
    words = "run FFG --policy outside_policies:always --depth 2 --planning-model n_levels=3"
    assert main([*words.split(), *QUICK]) == 0
    assert "no planner here has a use for --depth, --planning-model\n" in capsys.readouterr().err
    words = "run FFG --planner pomcp --planner random --simulations 9 --maximizer ve"
    assert main([*words.split(), *QUICK]) == 0
    assert "has a use for --maximizer\n" in capsys.readouterr().err
    planners = ["fs-pft", {"name": "pomcp", "maximizer": "ve"}]
    grid = {"problem": "FFG", "planners": planners, "options": {"simulations": 9, "graph": "line"}}
    mpomdp_agents.run_study({"grid": grid}, episodes=1, jobs=1, progress=False)
    assert caplog.messages[-1].endswith("has a use for grid.planners[2].maximizer")
    with pytest.warns(mpomdp_agents.IgnoredSettingWarning, match="depth has no effect on random"):
        returns(mpomdp_envs.make("FFG"), "random", depth=2)


@pytest.mark.parametrize("then", ["carries on", "fails"])
def test_ctrl_c_inside_a_callback_of_the_compiler_is_one_line(capfd, monkeypatch, then):
    from mpomdp_agents.cli import listing

    def compiling(arguments):
        ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()
        if then == "fails":
            raise RuntimeError("no compiled object yet")
        for _ in range(3000):
            time.sleep(0.01)
        print("finished")

    monkeypatch.setattr(listing, "run", compiling)
    assert main(["list"]) == 130
    assert capfd.readouterr() == ("", "mpomdp: interrupted\n")
