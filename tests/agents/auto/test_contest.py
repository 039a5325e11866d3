"""The contest, what `auto` says about it, and the horizon."""

import dataclasses
import itertools
import re
import warnings

import numpy as np
import pytest
from lamp_models import REPLACE, TEST, WAIT, PythonLamps, lamps
from scipy import stats
from shared_models import Machines

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents import UnprovenWarning
from mpomdp_agents.auto import explaining, preparing
from mpomdp_agents.auto.baselines import CONSTANT, Scripted, make_baselines
from mpomdp_agents.auto.candidates import MadeGuide, Proposal
from mpomdp_agents.auto.contest import PolicyRunner, Runner, hold_contest
from mpomdp_agents.auto.effort import SECOND, Effort
from mpomdp_agents.auto.methods import METHODS, Row
from mpomdp_agents.auto.point_based.solving import look_ahead
from mpomdp_agents.auto.search.building import Tuning, build_search
from mpomdp_agents.auto.trial import Entrant
from mpomdp_agents.policies.baselines import BlindPolicy


class Known(Runner):
    """Its returns have this mean. All share an episode's luck, and each has noise of its own."""

    def __init__(self, label, mean, noise=1.0, cost=1e6, rare_loss=0.0):
        super().__init__(label)
        self.mean, self.noise, self.cost, self.rare_loss = mean, noise, cost, rare_loss
        self.random = np.random.default_rng(list(label.encode()))

    def play(self, seeds, effort):
        returns = []
        for seed in itertools.takewhile(lambda _: effort.left > 0, seeds):
            effort.spend(self.cost)
            returns.append(self.mean + seed % 1000 + self.noise * self.random.normal())
        return returns


def contest(*candidates, constant=-50.0, work=SECOND):
    baselines = [Known("the best constant action", constant, cost=0), Known("random", -99, cost=0)]
    return hold_contest(candidates, baselines, Effort(work), np.random.default_rng(0))


def test_a_small_lead_shows_through_the_luck_of_the_episodes():
    standings = contest(Known("a", 0), Known("b", 1), Known("c", -1))
    assert standings.winner.label == "b"
    assert explaining.shortfall(standings) is None


def test_a_rival_s_lucky_first_episodes_do_not_put_a_cheap_candidate_out():
    class Reckless(Known):
        def play(self, seeds, effort):
            numbered = enumerate(super().play(seeds, effort), len(self.returns))
            return [total - 40 * (episode >= 6 and episode % 3 == 0) for episode, total in numbered]

    assert contest(Known("steady", 0, noise=0), Reckless("b", 2, noise=0)).winner.label == "steady"


def test_a_tie_goes_to_the_first_and_the_explanation_says_why():
    standings = contest(Known("a", 0, noise=0), Known("b", 0, noise=0))
    assert standings.winner.label == "a"
    assert "higher in the table" in explaining.why_it_won(standings, standings.winner)


def test_a_lead_that_one_rare_loss_would_undo_does_not_win():
    standings = contest(Known("careful", 0, rare_loss=1e5), Known("careless", 5))
    assert standings.winner.label == "careful"
    assert "one loss of 1e+05" in explaining.why_it_won(standings, standings.winner)


def test_the_contest_is_not_empty_without_any_work_and_skips_only_what_is_too_dear():
    cheap, dear = Known("cheap", 0), Known("dear", 10, cost=SECOND)
    standings = contest(dear, cheap, work=0)
    assert (standings.winner, len(cheap.returns), dear.returns) == (cheap, 5, [])
    assert [len(each.returns) for each in standings.baselines] == [5, 5]
    assert "'dear' is untested" in "\n".join(explaining.explanation("", {}, standings, None))


def test_only_a_search_with_all_its_simulations_is_shown_to_beat_the_baselines():
    for cost, words in ((1e6, "did worse than"), (SECOND, "was not tested as it will play")):
        brief = Known("search", 0)
        brief.share, brief.in_full = 0.1, Known("search", -60, cost=cost)
        assert words in explaining.shortfall(contest(brief))


def test_if_the_leader_fails_against_a_baseline_the_next_search_gets_a_final():
    first, second = Known("first", 0), Known("second", -1)
    first.share, first.in_full = 0.1, Known("first", -50)
    second.share, second.in_full = 0.1, Known("second", 0)
    standings = contest(first, second)
    assert (standings.winner, standings.unbeaten()) == (second.in_full, [])


def test_rounding_error_is_a_tie():
    standings = contest(Known("a", 0.1 + 0.2, noise=0))
    standings.baselines[0].returns = [each * (1 + 1e-15) for each in standings.winner.returns]
    assert "exactly the same" in explaining.shortfall(standings)


def test_the_explanation_has_student_s_intervals():
    standings = contest(Known("a", 0, cost=5e7))
    returns, constant = standings.winner.returns, standings.baselines[0].returns
    text = "\n".join(explaining.explanation("", {}, standings, None))
    shown = re.search(r"constant action +(\S+) ± (\S+) +(\d+) +(\S+) ± (\S+)", text).groups()
    expected = []
    for sample in (constant, np.subtract(returns, constant)):
        low, high = stats.ttest_1samp(sample, 0).confidence_interval()
        expected += [(low + high) / 2, (high - low) / 2]
    expected.insert(2, len(returns))
    assert list(map(float, shown)) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("constant", "words"), [(0, "is not shown to beat"), (9, "did worse than")]
)
def test_a_winner_that_does_not_beat_a_baseline_is_doubted(constant, words):
    standings = contest(Known("a", 0, cost=5e7), constant=constant)
    assert f"{words} the best constant action" in explaining.shortfall(standings)


def test_baselines_and_policies_play_the_very_same_episodes():
    model, seeds = lamps(max_cycles=250), np.arange(3) * 2**40
    model = dataclasses.replace(model, discount=1.0, blind=lambda step: [TEST] * 8)
    constant = Scripted("", model.bind(), 250, CONSTANT)
    constant.script.wanted[:] = TEST
    policy = PolicyRunner("", model.bind(), Entrant(BlindPolicy(model, 250, 0), 0), 0)
    returns = policy.play(seeds, Effort(SECOND))
    assert constant.play(seeds, Effort(SECOND)) == pytest.approx(returns)
    assert max(returns) < -8 * 3 * 230  # Nearly all 250 steps are dark.


def test_the_best_constant_action_may_differ_by_agent():
    # Always replacing costs 4 a step. Waiting costs 8 a step once the lamp is dead.
    model, random = lamps((0.0, 0.9, 0.0, 0.9), darkness=8.0), np.random.default_rng(0)
    constant = make_baselines(model.bind(), 6, Effort(0.1 * SECOND), random)[0]
    assert constant.script.wanted.tolist() == [WAIT, REPLACE] * 2


@dataclasses.dataclass(frozen=True)
class Habit(MadeGuide):
    name = "habit"
    action: int

    def alone(self, model, max_cycles, seed):
        blind = dataclasses.replace(model, blind=lambda step: [self.action] * model.n_agents)
        return BlindPolicy(blind, max_cycles, seed)

    def decision_cost(self):
        return 0


def prepared_with(monkeypatch, propose, model, seconds=0.5):
    search = next(row for row in METHODS if row.name == "search")
    monkeypatch.setattr(preparing, "METHODS", (Row("habit", propose, 1.0), search))
    return preparing.prepare(model, model.max_cycles, Effort(seconds * SECOND), False)


def test_a_method_that_spends_everything_leaves_the_contest_its_share(monkeypatch):
    def propose(request, effort):
        effort.spend(100 * effort.left)
        return Proposal((Habit(TEST),), "It is sure of this.")

    prepared = prepared_with(monkeypatch, propose, lamps())
    assert (prepared.chosen.name, prepared.guide) == ("search", Habit(TEST))
    assert "clearly earned more than 'habit'" in prepared.reasons[0]


def test_with_no_evidence_for_a_candidate_it_falls_on_the_default_and_says_so(monkeypatch):
    model = mpomdp_envs.make(Machines(crews=None, max_cycles=60, price=9.0)).model
    prepared = prepared_with(monkeypatch, lambda *_: Proposal((Habit(1),), ""), model, 0.05)
    assert prepared.chosen.label == "search"
    assert "safe default" in prepared.reasons[0]
    assert "did worse than" in prepared.doubt and "untested" in prepared.doubt


class Lottery(mpomdp_envs.PythonModel):
    """A ticket (1) costs 1 and is worth 0.9 on average, so nothing beats doing nothing."""

    n_actions, observation_sizes, max_cycles = (2, 2), (1, 1), 5

    def start(self, rng):
        return 0

    def step(self, state, actions, rng):
        return 0, [0, 0], sum(actions) * (rng.normal(0.9, 2) - 1), False

    def rollout(self, state, rng):
        return 0, 0


def test_every_make_and_evaluate_warns_once_if_doing_nothing_is_not_beaten():
    for call in (
        lambda: mpomdp_agents.make("auto", Lottery(), prepare=0.02),
        lambda: mpomdp_agents.evaluate(Lottery(), prepare=0.02, simulations=20, episodes=3),
    ):
        with pytest.warns(UnprovenWarning, match="best constant action.*write a guide") as caught:
            call()
        assert [each.category for each in caught] == [UnprovenWarning]


def test_a_search_on_the_best_constant_action_sees_that_a_repair_pays():
    # After random play a broken machine is soon repaired anyway, so that search never repairs.
    model = mpomdp_envs.make(Machines(7, wear=0.05, price=3.0, max_cycles=12, alike=True)).model
    policy = build_search(model, 12, 0, {"local_credit": False}, Tuning(constant=(0,) * 7))
    policy.belief = [(1, 0, 0, 1, 0, 0, 0)], [1]
    assert policy([0] * 7).tolist() == [1, 0, 0, 1, 0, 0, 0]


def test_a_guide_is_checked_against_the_baselines():
    class Guided(Lottery):
        guide_memory_size = 1

        def guide_start(self, observations):
            return [0]

        def guide_act(self, memory, rng):
            return 1, 1

        def guide_update(self, memory, actions, observations):
            return [0]

    with pytest.warns(UnprovenWarning, match="The guide alone .* use_guide=False"):
        mpomdp_agents.make("auto", Guided())
    with warnings.catch_warnings(action="error"):
        policy = mpomdp_agents.make("auto", mpomdp_envs.make("FFG"))
    assert "The guide is shown to beat both baselines" in policy.explanation


def test_other_planners_have_no_method_and_no_explanation():
    policy = mpomdp_agents.make("random", Lottery())
    assert (policy.method, policy.explanation) == (None, None)


def test_a_repair_that_pays_back_late_in_a_long_episode_is_made():
    model = Machines(count=12, wear=0.004, price=45.0, max_cycles=200, alike=True)
    works = broken = 0.0
    pays = []  # by the steps left
    for _ in range(200):
        pays.append(works - 45 > broken)
        works, broken = 1 + 0.996 * works + 0.004 * broken, max(broken, works - 45)
    policy = mpomdp_agents.make("auto", model, prepare=0.3)
    assert "cover all 200 steps" in policy.explanation
    seen = {agent: [0] for agent in policy.model.agents}
    policy(seen)
    repairs = [policy(seen | {"agent_0": [1]}, executed=[0] * 12)["agent_0"] for _ in range(199)]
    assert sum(repairs) == pytest.approx(sum(pays[:199]), abs=4)


def test_plans_stop_short_only_where_the_discount_or_a_warning_says_so():
    assert look_ahead(1.0, 1000, 10 * SECOND) == 1000
    assert 0.95 ** (look_ahead(0.95, 10**6, 10 * SECOND) // 2) <= 0.01
    model = dataclasses.replace(lamps(max_cycles=300), discount=1.0)
    with pytest.warns(UnprovenWarning, match=r"look at least \d+ of the 300 steps ahead"):
        mpomdp_agents.make("auto", model, prepare=0.08)


def test_pieces_warn_of_an_impossible_observation_and_of_another_horizon():
    policy = mpomdp_agents.make("auto", PythonLamps(), prepare=0.14)
    policy({agent: [0] for agent in policy.model.agents})
    with pytest.warns(mpomdp_agents.DeprivationWarning, match="rule these observations out"):
        policy({agent: [1] for agent in policy.model.agents}, executed=[WAIT] * 8)
    with pytest.warns(mpomdp_agents.IgnoredSettingWarning, match="sized for episodes of 8 steps"):
        policy.max_cycles = 20
