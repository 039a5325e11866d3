"""Times faster than release 0.2.0. The two versions take turns, and all is in CPU time."""

import statistics
from collections.abc import Sequence

import release_compiled
import release_python
from timing import Rows
from versions import release_and_checkout

COMPARISONS = release_python.COMPARISONS | release_compiled.COMPARISONS


def against_release(repeats: int, names: Sequence[str] = tuple(COMPARISONS)) -> Rows:
    with release_and_checkout() as versions:
        for row in map(COMPARISONS.get, names):
            count = row.warm_up + min(repeats, row.most_repeats)
            rounds = [[row.seconds(version) for version in versions] for _ in range(count)]
            old, new = map(statistics.median, zip(*rounds[row.warm_up :], strict=True))
            yield (
                f"{row.title}, against 0.2.0",
                f"{old / new:.2f} times faster (target {row.target:g})",
                f"{_readable(new)} against {_readable(old)}",
            )


def _readable(seconds: float) -> str:
    for unit in ("s", "ms", "µs"):
        if seconds >= 1:
            return f"{seconds:.3g} {unit}"
        seconds *= 1000
    return f"{seconds:.3g} ns"
