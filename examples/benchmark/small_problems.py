"""How near the optimum a planner comes on small problems, and how soon `solve` closes its gap.

    python examples/benchmark/small_problems.py returns [FILE:STEPS[:DISCOUNT] ...]
    python examples/benchmark/small_problems.py gaps

Run it on an idle machine. The public model files are taken from the folder that MPOMDP_MODELS
names. A planner that finds its preparation in a cache shows next to no time for it.
"""

import argparse
import os
import re
import statistics
import time
from pathlib import Path

import mpomdp_agents
import mpomdp_envs

ROOT = Path(__file__).parents[2]
TIGER = ROOT / "examples" / "models" / "tiger.pomdp"
PUBLIC = (
    sorted(Path(os.environ["MPOMDP_MODELS"]).iterdir()) if "MPOMDP_MODELS" in os.environ else []
)
HARD = [path for path in PUBLIC if path.name in ("Hallway.pomdp", "TagAvoid.pomdp")]


def from_file(path, steps, discount=None):
    options = {} if discount is None else {"discount": float(discount)}
    return Path(path).stem, mpomdp_envs.load(path, max_cycles=int(steps), **options)


def manual_tigers():
    """The two of docs/models.md, from its own code."""
    page, names = (ROOT / "docs" / "models.md").read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        if re.search(r"^(class Tiger|def tiger)\(", block, re.MULTILINE):
            exec(block, names)
    return {"the manual's Tiger, Python": names["Tiger"], "the same, compiled": names["tiger"]}


def usual_problems():
    for steps, discount in ((6, None), (60, None), (200, None), (1000, None), (60, 1), (1000, 1)):
        yield from_file(TIGER, steps, discount)
    for name, build in manual_tigers().items():
        for steps in (6, 1000):
            yield name, mpomdp_envs.make(build(), max_cycles=steps)
    for path in HARD:
        yield from_file(path, 60)
    for path in PUBLIC:  # The example shows the format's syntax, and is no valid model.
        if path.suffix == ".dpomdp" and path.stem != "example":
            yield from_file(path, 20)


def returns(arguments):
    given = [from_file(*text.split(":")) for text in arguments.problems]
    print("| Problem | Steps | Discount | Return | Episodes | Optimum | Preparing, CPU s |")
    print("|---" * 7 + "|")
    for name, env in given or usual_problems():
        best = mpomdp_agents.solve(env, time_limit=arguments.seconds, precision=1e-3)
        optimum = f"{best.lower:.3f}" + ("" if best.converged else f" to {best.upper:.3f}")
        began = time.process_time()
        policy = mpomdp_agents.make(arguments.planner, env, seed=0)
        observations = env.step(policy(env.reset(seed=0)[0]))[0]
        seconds, length = time.process_time() - began, 1
        while env.agents:
            observations, length = env.step(policy(observations))[0], length + 1
        episodes = min(max(arguments.decisions // length, 2), arguments.decisions // 10)
        result = mpomdp_agents.evaluate(
            env, arguments.planner, episodes=episodes, seed=1, jobs=1, progress=False
        )
        print(
            f"| {name} | {env.max_cycles:,} | {env.discount:g} | {result.mean:.3f} ± "
            f"{result.ci:.3f} | {episodes:,} | {optimum} | {seconds:.2f} |",
            flush=True,
        )


def gaps(arguments):
    print("| Problem, with no horizon | Lower | Upper | Seconds | CPU s |\n" + "|---" * 5 + "|")
    for path in [TIGER, *HARD]:
        name, env = from_file(path, 10**6)
        mpomdp_agents.solve(env, time_limit=0)  # Loads the compiled code.
        times = []
        for _ in range(9 if path == TIGER else 1):
            began = time.process_time()
            found = mpomdp_agents.solve(env, time_limit=arguments.seconds)
            times.append((found.seconds, time.process_time() - began))
        seconds, cpu = map(statistics.median, zip(*times, strict=True))
        print(
            f"| {name} | {found.lower:.6f} | {found.upper:.6f} | {seconds:.3f} | {cpu:.3f} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=["returns", "gaps"])
    parser.add_argument("problems", nargs="*", metavar="FILE:STEPS[:DISCOUNT]")
    parser.add_argument("--planner", default="auto")
    parser.add_argument("--decisions", type=int, default=200_000, help="about, for each problem")
    parser.add_argument("--seconds", type=float, default=10, help="for each call of solve")
    arguments = parser.parse_args()
    {"returns": returns, "gaps": gaps}[arguments.table](arguments)


if __name__ == "__main__":
    main()
