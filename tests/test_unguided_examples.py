"""The problems that measure `auto` without a guide are sound, and their experts worth matching."""

import pytest
from own_models import example

import mpomdp_agents
import mpomdp_envs


def assert_clearly_better(expert, *others):
    for other in others:
        assert expert.mean - expert.ci > other.mean + other.ci


@pytest.mark.parametrize("name", example("unguided/scores")["PROBLEMS"])
def test_a_compiled_problem_is_sound_and_its_expert_beats_the_baselines(name):
    model = example(f"unguided/{name}")["build"]()
    mpomdp_envs.check_model(model, steps=200)
    results = dict(example("unguided/scores")["scores"](model, ["random"], episodes=15))
    assert_clearly_better(results["expert"], results["idle"], results["random"])


def test_the_station_is_sound_and_its_rule_of_thumb_beats_the_baselines():
    maintenance = example("maintenance")
    station = maintenance["build"]()
    mpomdp_envs.check_model(station, steps=200)
    rule = maintenance["RuleOfThumb"]

    def idle(env):
        return lambda observations: dict.fromkeys(observations, maintenance["RUN"])

    assert_clearly_better(
        *(mpomdp_agents.evaluate(station, each, episodes=20) for each in (rule, idle, "random"))
    )
