"""Telling apart results that have the same settings, but came from different code."""

import collections
from collections.abc import Sequence
from typing import Any

from mpomdp_agents.studies.runs import Run
from mpomdp_agents.studies.setups import canonical
from mpomdp_agents.studies.text import is_reference


def name_revisions(runs: Sequence[Run]) -> list[str]:
    """Each run's label. Where one covers several revisions, each gets a tag.

    The tag is mpomdp's version if only that differs, and else a number in order of appearance.
    """
    repeats: collections.Counter[tuple[str, str]] = collections.Counter()
    found: dict[tuple[str, str], dict[tuple[str, str | None, int], int]] = {}
    places = []
    for run in runs:
        label, settings = run.head.label, run.head.settings
        repeats[label, settings.key] += 1  # A second one contradicts the first.
        revision = settings.version, settings.planner_code, repeats[label, settings.key]
        known = found.setdefault((label, settings.planner), {})
        known.setdefault(revision, len(known) + 1)
        places.append((label, revision, known))
    return [label + _tag(revision, known) for label, revision, known in places]


def _tag(revision: tuple[Any, ...], known: dict[Any, int]) -> str:
    if len(known) == 1:
        return ""
    versions_differ = len({version for version, _, _ in known}) == len(known)
    return f"@{revision[0] if versions_differ else known[revision]}"


def note_models(runs: Sequence[Run]) -> list[dict[str, str]]:
    """For each run on a user's problem, the setting `problem_code` as a reader needs it.

    That is its function's revision, and a number if one function has made several models from
    the same options.
    """
    models: dict[str, dict[str, int]] = {}
    noted: list[dict[str, str]] = []
    for run in runs:
        settings = run.head.settings
        if settings.problem_code is None:
            noted.append({"problem_code": "unknown"} if is_reference(settings.problem) else {})
            continue
        function, _, model = settings.problem_code.partition("/")
        known = models.setdefault(canonical([function, settings.world]), {})
        number = known.setdefault(model, len(known) + 1)
        noted.append({"problem_code": function + f".{number}" * (number > 1)})
    return noted


def describe(run: Run) -> str:
    settings = run.head.settings
    code = settings.planner_code
    parts = [f"code {code}"] * (code is not None) + [f"mpomdp {settings.version}"]
    return ", ".join(parts + [f"in {' and '.join(run.files)}"] * bool(run.files))
