"""Find the usual mistakes in a model by running it."""

from typing import Any

import numpy as np

from mpomdp_envs.checking.bounds import with_bounds_checks
from mpomdp_envs.checking.likelihoods import check_likelihood
from mpomdp_envs.checking.probe import Probe
from mpomdp_envs.checking.walking import check_blind, check_masks, walk
from mpomdp_envs.model import Model
from mpomdp_envs.registry import as_model
from mpomdp_envs.validation import check_int, check_seed

__all__ = ["check_model"]


def check_model(model: Any, *, steps: int = 1000, seed: int | None = 0) -> None:
    """Raise a `ValueError` that names the first mistake found in a model, or in an environment's.

    It plays `steps` random steps, and draws twenty times as many to test the likelihood. A model's
    own exceptions pass through. See docs/models.md for what is checked.
    """
    found = as_model(model) or getattr(getattr(model, "unwrapped", None), "model", None)
    if not isinstance(found, Model):
        raise TypeError(f"expected a Model, a PythonModel or an environment, not {model!r:.200}")
    steps = check_int("steps", steps, 1)
    random = np.random.default_rng(check_seed("seed", seed))
    probe = Probe(with_bounds_checks(found), random)
    cases = walk(probe, steps)
    if found.mask is not None:
        check_masks(probe, cases)
    if found.blind is not None:
        check_blind(probe, steps)
    if found.likelihood is not None:
        check_likelihood(probe, cases)
    probe.check_params_unchanged()
