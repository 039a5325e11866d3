"""Reading `.pomdp` and `.dpomdp` files."""

import codecs
import gzip
import itertools
import pickle

import numpy as np
import pytest
from model_files import PUMP, TIGER, assert_same, dense, load_text, public, random_file
from pettingzoo.test import parallel_api_test
from rule_tables import assert_follows

import mpomdp_envs

THREE = "discount: 0.9\nstates: a b c\nactions: go\nobservations: 2\n"
ENTRIES = "\nT: go identity\nO: go uniform\n"


@pytest.mark.parametrize("seed", range(60))
def test_every_form_of_entry_acts_like_an_assignment(tmp_path, seed):
    text, expected = random_file(seed)
    assert_same(dense(load_text(tmp_path, text)), expected)


@pytest.mark.parametrize("seed", range(4))
def test_steps_and_likelihoods_follow_the_tables(tmp_path, seed):
    text, tables = random_file(seed)
    env = load_text(tmp_path, text)
    sizes = [size for (size,) in env.model.observation_sizes]
    assert_follows(env.sample_starts(5000, 0), {(s,): p for s, p in enumerate(tables.start)})
    for action, actions in enumerate(itertools.product(*map(range, env.model.n_actions))):
        for state in range(len(tables.start)):
            steps = env.step_from_batch(np.full((3000, 1), state), actions, seed)
            after = steps.state[:, 0]
            seen = np.ravel_multi_index([own[:, 0] for own in steps.observations.values()], sizes)
            joint = tables.transitions[action, state][:, None] * tables.observations[action]
            assert_follows(np.stack([after, seen], axis=1), dict(np.ndenumerate(joint)))
            assert np.array_equal(steps.reward, tables.rewards[action, state, after, seen])


def test_any_subset_of_agents_gets_the_marginal_of_the_joint_likelihood(tmp_path):
    joint = np.random.default_rng(0).dirichlet(np.ones(24)).reshape(2, 3, 4)
    env = load_text(
        tmp_path,
        "agents: x y z\ndiscount: 1\nstates: 1\nactions:\n1\n1\n1\nobservations:\n2\n3\n4\n"
        f"T: * :\nidentity\nO: * :\n{' '.join(map(str, joint.ravel()))}",
    )
    for seen in itertools.product(*([slice(None), *range(n)] for n in joint.shape)):
        given = {agent: [own] for agent, own in enumerate(seen) if own != slice(None)}
        chance = np.exp(env.log_likelihood_batch(given, [[0]], [0, 0, 0]))
        assert chance == pytest.approx(joint[seen].sum())


@pytest.mark.parametrize(
    ("start", "weights"),
    [
        ("", [1, 1, 1]),
        ("start: uniform", [1, 1, 1]),
        ("start: b", [0, 1, 0]),
        ("start: 2", [0, 0, 1]),
        ("start: a c", [1, 0, 1]),
        ("start: 0 1 0", [0, 1, 0]),
        ("start:\n.25 0.25\n5e-1", [1, 1, 2]),
        ("start: 0.333333 0.333333 0.333333", [1, 1, 1]),
        ("start: 0.33 0.33 0.33", [1, 1, 1]),
        ("start include: 0 c", [1, 0, 1]),
        ("Start  Exclude : a", [0, 1, 1]),
    ],
)
def test_every_form_of_start(tmp_path, start, weights):
    tables = dense(load_text(tmp_path, THREE + start + ENTRIES + "T: go : b reset"))
    assert tables.start == pytest.approx(np.divide(weights, sum(weights)))
    assert tables.transitions[0, 1] == pytest.approx(tables.start)


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Latin-1": lambda text: ("# Ren\xe9 \x85 T: wrong\n" + text).encode("latin-1"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "upper case": str.upper,
    "lower case": str.lower,
    "names in another case": lambda text: text.replace(": broken", ": BROKEN").replace(
        "T: listen", "T: Listen"
    ),
    "blank lines and indents": lambda text: text.replace("\n", " \n\n  "),
    "comments after lines": lambda text: text.replace("\n", " # R: 1\n"),
    "tight colons": lambda text: text.replace(" :", ":").replace(": ", ":"),
    "typeset minus": lambda text: text.replace(" -1", " \u22121"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
}


@pytest.mark.parametrize("path", [TIGER, PUMP], ids=["pomdp", "dpomdp"])
@pytest.mark.parametrize("way", SAVED)
def test_files_as_people_save_them(tmp_path, path, way):
    saved = load_text(tmp_path, SAVED[way](path.read_text()))
    assert_same(dense(saved), dense(mpomdp_envs.load(path)), 0)


def test_cassandra_format_ignores_line_ends(tmp_path):
    words = " ".join(line for line in TIGER.read_text().splitlines() if "#" not in line)
    for text in (words, words.replace(" :", ":").replace(" ", "\n")):
        assert_same(dense(load_text(tmp_path, text)), dense(mpomdp_envs.load(TIGER)), 0)


def test_names_may_look_like_keywords_or_differ_only_in_case(tmp_path):
    header = "discount: 1\nstates: T t\nobservations:\n1\n"
    single = header + "actions: L R\nT: * identity\nO: * uniform\nR: R : t : T : * 5"
    team = f"agents: 2\n{header}1\nactions:\n1\nL R\nT: *\nidentity\nO: * : uniform\n"
    for text in (single, team + "R: 0 R : t : T : * : 5"):
        assert np.argwhere(dense(load_text(tmp_path, text)).rewards).tolist() == [[1, 1, 0, 0]]


def test_wildcards_are_not_spelled_out(tmp_path):
    n = 200_000
    text = f"discount: 1\nstates: {n}\nactions: 3\nobservations: 1000\nO: * uniform\n"
    text += f"T: * : * : * 0\nT: 0 identity\nT: 1 uniform\nT: 2 : *\n{f'{1 / n} ' * n}\n"
    env = load_text(tmp_path, text + f"T: 1 : 7 : 7 0\nT: 1 : 7 : 8 {2 / n}\nR: * : * : 9 : * 4")
    assert len(pickle.dumps(env.model.params)) < 200 * n
    assert env.step_from([9], [0])[::2] == ([9], 4)
    after = env.step_from_batch(np.full((4000, 1), 7), [1], 0).state
    assert_follows(after * 4 // n, {(quarter,): 0.25 for quarter in range(4)})


def test_options_and_defaults():
    tiger = mpomdp_envs.load(str(TIGER))
    assert (tiger.discount, tiger.max_cycles, tiger.model.name) == (0.95, 90, "tiger")
    assert tiger.model.action_names == (("listen", "open-left", "open-right"),)
    assert mpomdp_envs.load(TIGER, discount=1).max_cycles == 10
    assert mpomdp_envs.load(TIGER, discount=0.99999).max_cycles == 1000
    pump = mpomdp_envs.load(PUMP, max_cycles=7, discount=0.5)
    assert (pump.discount, pump.max_cycles) == (0.5, 7)
    parallel_api_test(pickle.loads(pickle.dumps(pump)), num_cycles=20)
    for wrong in ({"discount": 2}, {"max_cycles": 0}, {"n_agents": 3}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            mpomdp_envs.load(PUMP, **wrong)


@pytest.mark.parametrize(
    ("name", "n_states", "n_actions"),
    [
        ("1d.pomdp", 4, (2,)),
        ("Hallway.pomdp", 60, (5,)),
        ("TagAvoid.pomdp", 870, (5,)),
        ("Tiger.pomdp", 2, (3,)),
        ("light_maze.POMDP", 9, (4,)),
        ("parr95.95.pomdp", 7, (3,)),
        ("GridSmall.dpomdp", 16, (5, 5)),
        ("Mars.dpomdp", 256, (6, 6)),
        ("boxPushingUAI07.dpomdp", 100, (4, 4)),
        ("broadcastChannel.dpomdp", 4, (2, 2)),
        ("dectiger.dpomdp", 2, (3, 3)),
        ("fireFighting_2_3_3.dpomdp", 432, (3, 3)),
        ("recycling.dpomdp", 4, (3, 3)),
    ],
)
def test_public_files_load(name, n_states, n_actions):
    model = mpomdp_envs.load(public(name)).model
    assert (model.state_sizes, model.n_actions) == ([n_states], n_actions)


def test_the_public_syntax_guide_is_not_a_model():
    with pytest.raises(ValueError, match="line 199: action 2 is out of range"):
        mpomdp_envs.load(public("example.dpomdp"))
