"""Online planners for multi-agent POMDPs, and the tools to evaluate them."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpomdp_agents.experiments.evaluation import Evaluation, evaluate
    from mpomdp_agents.experiments.study import run_study
    from mpomdp_agents.offline.solving import solve
    from mpomdp_agents.planners import make
    from mpomdp_agents.policy import Policy
    from mpomdp_agents.results import Belief, DeprivationWarning, SearchInfo

__all__ = [
    "Belief",
    "DeprivationWarning",
    "Evaluation",
    "Policy",
    "SearchInfo",
    "evaluate",
    "make",
    "run_study",
    "solve",
]

# Imported on first use, so that `mpomdp --help` does not wait for Numba.
_LAZY = {
    "Belief": "results",
    "DeprivationWarning": "results",
    "Evaluation": "experiments.evaluation",
    "Policy": "policy",
    "SearchInfo": "results",
    "evaluate": "experiments.evaluation",
    "make": "planners",
    "run_study": "experiments.study",
    "solve": "offline.solving",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
