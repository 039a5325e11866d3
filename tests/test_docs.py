"""The manual's Python blocks run, and its links, names and signatures are true to the project."""

import importlib
import inspect
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from mpomdp_envs.compiled import Struct
from mpomdp_envs.registry import PROBLEMS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^ *```(?:python|py)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
PACKAGES = ["mpomdp_agents", "mpomdp_envs"]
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


def prose_of(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def links_of(page):
    """Each link within the project, as a file and the anchor in it."""
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)", re.sub(r"`.*?`", "", prose_of(page)))
    return [(page.parent / file if file else page, anchor) for file, anchor in targets]


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", prose_of(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    broken = [
        (file.name, anchor)
        for file, anchor in links_of(page)
        if not file.exists() or (anchor and anchor not in anchors_of(file))
    ]
    assert broken == []


def test_the_readme_links_every_page():
    assert set(PAGES[1:]) - {file for file, _ in links_of(PAGES[0])} == set()


@pytest.mark.parametrize(
    ("name", "page"), [("FFG", "ffg"), ("MARS", "mars"), ("CaptureTarget", "capture-target")]
)
def test_each_problem_page_lists_every_option_with_its_default(name, page):
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    listed = dict(re.findall(r"`(\w+)=(.+?)`", text.split("## Options")[1].split("##")[0]))
    options = inspect.signature(PROBLEMS[name]).parameters
    assert listed == {option: repr(options[option].default) for option in options}


def signature_of(name, value):
    """Without types or private parameters, and with `...` for a default that is no literal."""
    if not (inspect.isfunction(value) or inspect.isclass(value)):
        return name
    if inspect.isclass(value) and issubclass(value, Warning):
        return name
    if inspect.isclass(value) and issubclass(value, Struct):
        return name if value is Struct else f"{name}(*, {', '.join(value._kinds)})"
    parameters = []
    for each in inspect.signature(value).parameters.values():
        if not isinstance(each.default, int | float | str | tuple | type | None):
            each = each.replace(default=...)
        if not each.name.startswith("_"):
            parameters.append(each.replace(annotation=each.empty))
    return name + str(inspect.Signature(parameters)).replace("Ellipsis", "...").replace("'", '"')


@pytest.mark.parametrize("name", [*PACKAGES, "mpomdp_envs.compiled"])
def test_the_reference_has_each_public_name_with_its_signature(name):
    module = importlib.import_module(name)
    section = prose_of(ROOT / "docs/api.md").split(f"## `{name}`\n")[1].split("\n## ")[0]
    listed = re.findall(r"\[`(.+?)`\]\(", section)
    public = [signature_of(each, getattr(module, each)) for each in module.__all__]
    assert sorted(listed) == sorted(public)


def is_defined(dotted):
    """Where the name says, and not only by the forwarding of moved names."""
    first, *rest = dotted.split(".")
    try:
        found = importlib.import_module(first)
        for part in rest:
            if hasattr(found, "__path__") and part not in vars(found):
                importlib.import_module(f"{found.__name__}.{part}")
            found = inspect.getattr_static(found, part)
            if inspect.ismodule(found) and not dotted.startswith(found.__name__):
                return False
    except (ImportError, AttributeError):
        return False
    return True


def test_the_contributors_page_names_only_what_exists():
    sources = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    words = {word for path in sources for word in re.findall(r"\w+", path.read_text("utf-8"))}

    def exists(name):
        if "/" in name or name.endswith((".py", ".toml")):
            return any((ROOT / folder / name).exists() for folder in ["", *PACKAGES])
        if "." in name:
            homes = [""] if name.startswith("numba.") else [f"{each}." for each in PACKAGES]
            return any(is_defined(home + name) for home in homes)
        return name in words

    named = re.findall(r"`(?:bash )?(.+?)`", prose_of(ROOT / "docs/contributing.md"))
    assert [name for name in named if not exists(name)] == []
    folders = {f"{path.parent.name}/" for path in ROOT.glob("mpomdp_*/*/__init__.py")}
    assert folders - set(named) == set()
