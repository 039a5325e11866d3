"""Planners of one's own, by name."""

import pydoc

import pytest
from planning_truth import play, small_env, trace

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents import planners
from mpomdp_agents.options import OPTIONS


@pytest.fixture(autouse=True)
def own_table(monkeypatch):
    monkeypatch.setattr(planners, "PLANNERS", dict(planners.PLANNERS))


def shallow(env, levels=2, simulations=30):
    """A short search."""
    return mpomdp_agents.make("w-pomcp", env, depth=levels, simulations=simulations)


def test_a_registered_planner_takes_its_own_options_and_a_seed():
    mpomdp_agents.register("shallow", shallow)
    env = small_env("FFG", 3, max_cycles=4)
    own = mpomdp_agents.make("shallow", env, levels=3, simulations=None, seed=5)
    same = mpomdp_agents.make("w-pomcp", env, depth=3, simulations=30, seed=5)
    assert trace(env, own) == trace(env, same)
    assert planners.registered("shallow") is shallow
    assert planners.registered("pomcp") is planners.registered("unheard-of") is None
    assert planners.PLANNERS["shallow"].summary == "A short search."


def test_a_mistake_in_a_registered_planners_options_is_named():
    mpomdp_agents.register("shallow", shallow)
    mpomdp_agents.register("needy", lambda env, *, levels: shallow(env, levels))
    env = small_env("FFG", 3)
    with pytest.raises(ValueError, match=r"shallow option 'level' \(did you mean 'levels'"):
        mpomdp_agents.make("shallow", env, level=3)
    with pytest.raises(ValueError, match="unknown planner option 'levels'"):
        mpomdp_agents.make("pomcp", env, levels=3)
    with pytest.raises(ValueError, match="particles must be"):
        mpomdp_agents.make("shallow", env, particles=0)
    with pytest.raises(ValueError, match="needy needs the option levels"):
        mpomdp_agents.make("needy", env)
    assert set(planners.option_names("shallow")) == {"levels", *OPTIONS}


def test_a_factory_gets_the_environment_or_one_with_the_rules_to_plan_with():
    given = []

    def factory(env, **options):
        given.append((env, options))
        return mpomdp_agents.make("random", env)

    mpomdp_agents.register("any", factory)
    env = mpomdp_envs.make("FFG", max_cycles=3)
    other = mpomdp_envs.make("FFG", spread_chance=0.1).model
    mpomdp_agents.make("any", env, colour="red", depth=2)
    mpomdp_agents.make("any", env, planning_model=other)
    mpomdp_agents.make("any", other)
    assert given[0] == (env, {"colour": "red", "depth": 2})
    assert [(e.model.params, e.max_cycles) for e, _ in given[1:]] == [
        (other.params, 3),
        (other.params, other.max_cycles),
    ]
    assert planners.option_names("any") is None


@pytest.mark.parametrize("name", ["pomcp", "", "my planner", "module:Class", "a,b", 3, "mine\n"])
def test_a_name_that_is_taken_or_could_be_misread_is_refused(name):
    with pytest.raises(ValueError, match="name"):
        mpomdp_agents.register(name, shallow)


def test_a_factory_must_take_an_environment_and_give_a_policy():
    for factory in (None, "pomcp", lambda: None):
        with pytest.raises(TypeError, match="factory must be"):
            mpomdp_agents.register("mine", factory)
    mpomdp_agents.register("mine", shallow)
    mpomdp_agents.register("mine", lambda env: None)
    with pytest.raises(TypeError, match="must return a policy"):
        mpomdp_agents.make("mine", small_env("FFG", 3))


def test_help_lists_every_planner_and_option():
    lines = pydoc.plain(pydoc.render_doc(mpomdp_agents.make)).splitlines()
    assert {*planners.PLANNERS, *OPTIONS} <= {line.split()[0] for line in lines if line.strip()}


class Leaning(mpomdp_agents.Policy):
    def __init__(self, env, side=0, seed=None):
        super().__init__(env, seed=seed)
        self.side = side

    def decide(self, observations):
        return [self.side, *self.rng.integers(2, size=len(observations) - 1)]


def test_from_python_a_class_needs_no_name():
    env, names = mpomdp_envs.make("FFG"), list(planners.PLANNERS)
    with pytest.warns(mpomdp_agents.IgnoredSettingWarning, match="depth has no effect on Leaning"):
        made = mpomdp_agents.make(Leaning, env, side=1, depth=2, seed=3)
    assert play(env, made) == play(env, Leaning(env, side=1, seed=3))
    with pytest.raises(ValueError, match="unknown Leaning option 'sides'"):
        mpomdp_agents.make(Leaning, env, sides=1)
    assert list(planners.PLANNERS) == names

    grid = {"problem": "FFG", "planners": [Leaning, {"name": Leaning, "side": 1}]}
    result = mpomdp_agents.run_study({"grid": [grid]}, episodes=3, jobs=1, progress=False)
    assert {record["planner"] for record in result.records} == {f"{__name__}:Leaning"}
    right = [record["return"] for record in result.records if record["settings"]["options"]]
    alone = mpomdp_agents.evaluate(env, Leaning, side=1, episodes=3, progress=False)
    assert right == alone.returns.tolist()


def test_a_form_that_does_not_work_there_names_one_that_does():
    env = mpomdp_envs.make("FFG")
    for call in (mpomdp_agents.make, lambda name, env: mpomdp_agents.evaluate(env, name)):
        with pytest.raises(ValueError, match="import the class or function and pass that"):
            call("edges:EdgeAverages", env)
    for call in (mpomdp_agents.make, lambda policy, _: mpomdp_agents.register("mine", policy)):
        with pytest.raises(TypeError, match="the class Leaning, not an instance"):
            call(Leaning(env), env)
    for nameless in (lambda env: Leaning(env), type("Leaning", (Leaning,), {})):
        with pytest.raises(ValueError, match=r"grid.planners\[1\]: .* mpomdp_agents.register"):
            mpomdp_agents.run_study({"grid": {"problem": "FFG", "planners": [nameless]}})
