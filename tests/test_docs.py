"""Every Python block of the manual runs, and every link within the project leads somewhere."""

import inspect
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from mpomdp_envs.registry import PROBLEMS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^ *```(?:python|py)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
OPTIONAL = ("dask", "distributed", "moviepy", "stable_baselines3", "supersuit", "torch", "torchrl")


def script_of(page):
    """The page's blocks, each on its own line numbers, so that a traceback points into the page."""
    text, script = page.read_text(encoding="utf-8"), ""
    for block in BLOCK.finditer(text):
        script += "\n" * (text.count("\n", 0, block.start(1)) - script.count("\n"))
        script += textwrap.dedent(block[1])
    return script


def optional_imports(script):
    return [name for name in OPTIONAL if re.search(rf"^\s*(from|import) {name}\b", script, re.M)]


def case(page):
    learners = set(optional_imports(script_of(page))) & {"stable_baselines3", "torch", "torchrl"}
    return pytest.param(page, id=page.name, marks=[pytest.mark.learners] if learners else [])


@pytest.mark.parametrize("page", [case(page) for page in PAGES if script_of(page)])
def test_the_python_blocks_run(page, tmp_path, monkeypatch):
    script = script_of(page)
    for name in optional_imports(script):
        pytest.importorskip(name)
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    # A process of its own, as a reader would run it: pages define kernels and register names.
    (tmp_path / "page.py").write_text(script, encoding="utf-8")
    run = subprocess.run([sys.executable, "page.py"], capture_output=True, text=True, cwd=tmp_path)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("name", "page"), [("FFG", "ffg"), ("MARS", "mars"), ("CaptureTarget", "capture-target")]
)
def test_each_problem_page_lists_every_option_with_its_default(name, page):
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    listed = dict(re.findall(r"^\| `(\w+)` \| `(.+?)` \|", text, re.MULTILINE))
    options = inspect.signature(PROBLEMS[name]).parameters
    assert listed == {option: repr(options[option].default) for option in options}
