"""Real processes, killed and starved."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from places import ROOT, SUPPORT

import mpomdp_agents
from mpomdp_agents.evaluation.episodes import episode_seed, policy_seed
from mpomdp_agents.studies.records import read_results

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these use POSIX signals and limits")
ENVIRONMENT = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, (SUPPORT, ROOT)))}
EPISODES = 30


def write_study(folder, planner):
    path = folder / "study.toml"
    path.write_text(f'episodes = {EPISODES}\n[[grid]]\nproblem = "FFG"\nplanners = [{planner}]')
    return path


@contextlib.contextmanager
def process(*words, **options):
    child = subprocess.Popen(
        [sys.executable, "-m", *map(str, words)],
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options},
        env=ENVIRONMENT,
        text=True,
        start_new_session=True,
    )
    try:
        yield child
    finally:
        if child.poll() is None:
            os.killpg(child.pid, signal.SIGKILL)
        child.communicate()


def study_process(study, out, *words, **options):
    return process("mpomdp_agents", "study", study, "--out", out, "--quiet", *words, **options)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def lines_in(path):
    return path.read_bytes().count(b"\n") if path.exists() else 0


def outcomes(records):
    return sorted((record["episode"], record["return"]) for record in records)


def assert_resumes_to_an_uninterrupted_run(study, out, kept):
    resumed = mpomdp_agents.run_study(study, out=out, jobs=1, progress=False)
    assert resumed.played == EPISODES - kept
    plain = {"problem": "FFG", "planners": resumed.records[0]["planner"]}
    whole = mpomdp_agents.run_study({"grid": plain}, episodes=EPISODES, jobs=1, progress=False)
    assert outcomes(map(json.loads, out.read_text().splitlines())) == outcomes(whole.records)


def is_alive(child):
    try:
        return child.is_running() and child.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_a_stopped_study_leaves_no_workers_and_resumes(tmp_path, stop):
    study = write_study(tmp_path, '{name = "outside_policies:sampling", pause = 0.05}')
    out = tmp_path / "out.jsonl"
    with study_process(study, out, "--jobs", "2") as child:
        wait_until(lambda: lines_in(out) >= 3)
        workers = psutil.Process(child.pid).children(recursive=True)
        if stop == "SIGINT":
            os.killpg(child.pid, signal.SIGINT)  # as a terminal does
            assert child.communicate()[1] == "mpomdp: interrupted; the same command resumes\n"
            assert child.returncode == 130
        else:
            child.kill()
            child.wait()
        wait_until(lambda: not any(map(is_alive, workers)))
    assert 3 <= lines_in(out) < EPISODES
    assert_resumes_to_an_uninterrupted_run(study, out, lines_in(out))


def test_a_full_disk_loses_nothing(tmp_path):
    import resource

    study, out = write_study(tmp_path, '"random"'), tmp_path / "out.jsonl"
    mpomdp_agents.run_study(study, episodes=1, jobs=1, progress=False)  # fills the compile cache
    with study_process(study, out, "--jobs", "1", preexec_fn=lambda: _limit(resource)) as child:
        message = child.communicate()[1]
    assert (child.returncode, message.count("\n")) == (1, 1)
    assert "out.jsonl" in message and "episodes in it are kept" in message
    assert lines_in(out) > 0 and read_results(out).torn_bytes == 0
    assert_resumes_to_an_uninterrupted_run(study, out, lines_in(out))


def _limit(resource):
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))


def test_a_raising_episode_and_a_dying_worker_are_reported_and_the_rest_go_on(tmp_path):
    raising, dying = episode_seed(0, 2), episode_seed(0, 27)
    study = write_study(
        tmp_path,
        f'{{name = "outside_policies:unlucky", raises_at = {policy_seed(raising)}, '
        f"dies_at = {policy_seed(dying)}, unless = '{tmp_path / 'mended'}'}}",
    )
    out = tmp_path / "out.jsonl"
    with study_process(study, out, "--jobs", "2") as child:
        table, message = child.communicate()
    first, second, total = message.splitlines()
    assert f"episode 2 (seed {raising})" in first and "RuntimeError: out of luck" in first
    assert f"episode 27 (seed {dying})" in second and "worker died" in second
    assert "2 episodes failed" in total and " 28 " in table
    assert child.returncode == 1
    (tmp_path / "mended").touch()
    assert mpomdp_agents.run_study(study, out=out, jobs=1, progress=False).played == 2


@pytest.mark.extras
def test_a_dask_cluster_gives_the_same_returns_though_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    study = write_study(tmp_path, '{name = "outside_policies:sampling", pause = 0.05}')
    out, contact = tmp_path / "out.jsonl", tmp_path / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", contact]
    silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": tmp_path}
    with contextlib.ExitStack() as stack:
        stack.enter_context(process("dask", "scheduler", *common, "--port", 0, **silent))
        worker = ["dask", "worker", *common, "--nthreads", 2, "--no-nanny"]
        victim, _ = (stack.enter_context(process(*worker, **silent)) for _ in range(2))
        with distributed.Client(scheduler_file=str(contact), timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        child = stack.enter_context(study_process(study, out, "--scheduler", address))
        wait_until(lambda: lines_in(out) >= 4 or child.poll() is not None)
        victim.kill()
        assert lines_in(out) < EPISODES
        assert (child.communicate()[1], child.returncode) == ("", 0)
    assert_resumes_to_an_uninterrupted_run(study, out, EPISODES)


@pytest.mark.extras
def test_only_the_episode_that_kills_dask_workers_fails(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    import dask

    monkeypatch.setenv("PYTHONPATH", ENVIRONMENT["PYTHONPATH"])
    planner = {"name": "outside_policies:unlucky", "dies_at": policy_seed(episode_seed(0, 1))}
    study = {"episodes": 4, "grid": {"problem": "FFG", "planners": [planner]}}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
    ):
        result = mpomdp_agents.run_study(study, scheduler=cluster.scheduler_address, progress=False)
    assert ([failure.episode for failure in result.failures], result.played) == ([1], 3)
