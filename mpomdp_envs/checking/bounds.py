"""A model recompiled so that a bad index raises an error instead of touching other memory."""

import dataclasses
from typing import Any

from mpomdp_envs.compiled.functions import Compiled
from mpomdp_envs.compiled.snapshots import take_snapshot
from mpomdp_envs.model import Model
from mpomdp_envs.python_model.runtime import AdaptedModel


def with_bounds_checks(model: Model) -> Model:
    if isinstance(model, AdaptedModel):  # Python checks its own bounds.
        return model
    guide = model.guide and dataclasses.replace(model.guide, **_checked_fields(model.guide))
    return dataclasses.replace(model, guide=guide, **_checked_fields(model))


def _checked_fields(owner: Any) -> dict[str, Any]:
    values = {field.name: getattr(owner, field.name) for field in dataclasses.fields(owner)}
    return {
        name: take_snapshot(value, check_bounds=True).kernel
        for name, value in values.items()
        if isinstance(value, Compiled)
    }
