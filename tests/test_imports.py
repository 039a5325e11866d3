"""The optional libraries stay out of a process until it uses them."""

import subprocess
import sys

SCRIPT = """
import sys
import mpomdp_envs
assert "mpomdp_agents" not in sys.modules
import mpomdp_agents
for package in (mpomdp_envs, mpomdp_agents):
    for name in package.__all__:
        getattr(package, name)
env = mpomdp_envs.make("FFG", render_mode="ansi")
env.step(mpomdp_agents.make("random", env)(env.reset()[0]))
env.render()
print(*{name.partition(".")[0] for name in sys.modules})
"""
OPTIONAL = {"PIL", "pygame", "matplotlib", "tkinter", "moviepy", "imageio", "torch", "dask"}


def test_no_plotting_display_or_learning_library_is_imported():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    imported = set(run.stdout.split())
    assert "numba" in imported
    assert not imported & OPTIONAL
