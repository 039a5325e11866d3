"""A figure stands under a setting's value only if it holds for that value."""

import json

import pytest

import mpomdp_agents


@pytest.fixture
def saved(tmp_path):
    def save(*cells):
        """Each cell is a planner, its return, and settings."""
        lines = []
        for planner, value, changes in cells:
            settings = {"problem": "lab:rooms", "file_sha256": None, "planner": planner, "seed": 0}
            settings |= {"env": {}, "options": {}, "planning_model": {}} | changes
            line = {"mpomdp_format": 1, "version": "1", "label": changes.get("label", planner)}
            settings.pop("label", None)
            line |= {"settings": settings, "n_agents": settings["env"].get("n_agents", 2)}
            line |= {"episode": 0, "seed": 0, "return": value, "undiscounted_return": value}
            line |= {"steps": 1, "terminated": False, "seconds": 1, "deprivations": 0}
            line |= {"decision_seconds": [1], "simulations": [0 if planner == "random" else 7]}
            lines.append(json.dumps(line) + "\n")
        (tmp_path / "results.jsonl").write_text("".join(lines))
        return tmp_path / "results.jsonl"

    return save


def table(path, columns):
    """By planner and then by column, without the empty places."""
    text = mpomdp_agents.report(path, columns=columns, format="markdown").replace("\\", "")
    rows = [line.split("|")[1:-1] for line in text.splitlines() if line.startswith("|")]
    values = [heading.strip().partition("=")[2] for heading in rows[0]]
    return {
        row[0].strip(): {k: float(v) for k, v in zip(values, row, strict=True) if k and v.strip()}
        for row in rows[2:]
    }


@pytest.mark.parametrize(("name", "default"), [("size", "default"), ("n_agents", "2")])
def test_nothing_holds_for_every_value_of_a_problems_setting(saved, name, default):
    swept = [("pomcp", value, {"env": {name: value}}) for value in (3, 4)]
    path = saved(*swept, ("auto", 8, {}), ("random", 9, {}))
    expected = {"pomcp": {"3": 3, "4": 4}, "auto": {default: 8}, "random": {default: 9}}
    assert table(path, name) == expected


def test_other_planners_hold_for_every_value_of_one_planners_own_option(saved):
    swept = [("mine", value, {"options": {"sweeps": value}}) for value in (3, 4)]
    assert table(saved(*swept, ("mine", 5, {"label": "plain"}), ("auto", 8, {})), "sweeps") == {
        "mine": {"3": 3, "4": 4},
        "plain": {"default": 5},
        "auto": {"default": 8, "3": 8, "4": 8},
    }


@pytest.mark.parametrize(
    ("part", "name", "column"),
    [("options", "depth", "depth"), ("planning_model", "penalty", "planning_model.penalty")],
)
def test_only_a_baseline_holds_for_every_value_of_a_shared_option(saved, part, name, column):
    swept = [("pomcp", value, {part: {name: value}}) for value in (3, 4)]
    assert table(saved(*swept, ("auto", 8, {}), ("random", 9, {})), column) == {
        "pomcp": {"3": 3, "4": 4},
        "auto": {"default": 8},
        "random": {"default": 9, "3": 9, "4": 9},
    }


def test_a_problem_at_its_default_is_no_level_line_across_its_other_sizes(saved):
    swept = [("pomcp", value, {"env": {"size": value}}) for value in (3, 4)]
    curve, default = mpomdp_agents.plot(saved(*swept, ("auto", 8, {})), x="size").axes
    assert curve.get_ylim()[1] < 8
    assert "size=default" in default.get_title()
