"""The learner's settings, which are the same for every problem, and how they change in a run."""

from typing import NamedTuple


class Sizes(NamedTuple):
    memory: int
    hidden: int


TEAM, AGENT = Sizes(memory=64, hidden=96), Sizes(memory=16, hidden=32)  # of a unit of each kind
LONER = Sizes(memory=32, hidden=64)  # an agent of a small team, which hears nobody
WINDOW = 10  # steps between two updates, through which the gradient reaches back


class Recipe(NamedTuple):
    """A pair goes geometrically from its first value to its second, as progress goes to 1."""

    rate: float
    hold: float  # the progress from which the rate falls to 0
    horizon: tuple[float, float]  # 1 / (1 - discount). A short one is less noisy to learn with.
    entropy: tuple[float, float]  # the weight of its bonus
    barrier: float  # the pull toward random play, which keeps every action within reach
    restarts: float  # the share of episodes, at first. This and the rest are of `exploring.py`.
    novelty: float = 0.0
    muting: float = 0.0
    lean: float = 0.0
    lockstep: float = 0.0
    fade: float = 0.6  # the progress at which exploring ends
    imitates: bool = False  # whether it learns the guide's actions, and not from the rewards
    trace: float = 0.3  # λ, of the advantages. A high one carries a rare reward further back.

    def rate_at(self, progress: float) -> float:
        return self.rate * min((1 - progress) / (1 - self.hold) + 0.01, 1)

    def discount_at(self, progress: float) -> float:
        return 1 - 1 / _between(self.horizon, progress)

    def entropy_at(self, progress: float) -> float:
        return _between(self.entropy, progress)

    def exploring_at(self, progress: float) -> float:
        return max(1 - progress / self.fade, 0)

    def barrier_at(self, progress: float) -> float:
        return self.barrier * (self.exploring_at(progress) + 0.1 * (1 - progress))


def _between(ends: tuple[float, float], progress: float) -> float:
    return float(ends[0] * (ends[1] / ends[0]) ** progress)


# No one recipe serves all. A bonus for novelty finds hidden rewards, but drowns small, dense ones.
PLAIN = Recipe(
    rate=1.6e-3, hold=0.1, horizon=(14, 100), entropy=(0.12, 0.02), barrier=0.04, restarts=0.3
)
EXPLORING = Recipe(
    rate=1.5e-3,
    hold=0.3,
    horizon=(8, 50),
    entropy=(0.04, 0.01),
    barrier=0.04,
    restarts=0.4,
    novelty=1.0,
    muting=1.0,
    lean=1.0,
    lockstep=0.7,
    trace=0.8,
)
# For small gains that come late, or only if several agents share a cost.
PATIENT = PLAIN._replace(horizon=(50, 100), entropy=(0.2, 0.02), lockstep=0.7, trace=0.8)
BRISK = PLAIN._replace(rate=3e-3)  # for a few hundred updates
POLISHING = Recipe(
    rate=1e-3, hold=0.1, horizon=(30, 100), entropy=(0.08, 0.015), barrier=0.02, restarts=0.2
)
IMITATING = Recipe(
    rate=3e-3, hold=0.3, horizon=(30, 30), entropy=(1, 1), barrier=0, restarts=0, imitates=True
)
