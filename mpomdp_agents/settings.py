"""A planner's options, checked and completed from the model's defaults."""

from typing import Any

import psutil

from mpomdp_agents.coordination.graphs import factor_scopes
from mpomdp_agents.options import FROM_MODEL, MAX_SIMULATIONS, SETTINGS, Settings
from mpomdp_envs.model import Model
from mpomdp_envs.validation import check_bool, check_choice, check_float, check_int

MEGABYTE = 10**6


def resolve(model: Model, max_cycles: int, options: dict[str, Any]) -> Settings:
    """An option that is None counts as not given."""
    given = {name: value for name, value in options.items() if value is not None}
    defaults = _defaults(model, given)
    values = {name: checked(name, given.get(name, defaults[name]), model) for name in SETTINGS}
    values["depth"] = min(values["depth"], max_cycles)
    settings = Settings(**values)
    if settings.time_limit == 0:
        raise ValueError("time_limit must be above 0 seconds, not 0")
    if settings.block_filter and model.likelihood is None:
        raise ValueError(f"block_filter needs an observation likelihood, and {model.name} has none")
    # Two generations of states, and about six numbers more for each particle.
    size = settings.particles * (8 * len(model.state_sizes) + 48)
    check_fits(f"{settings.particles:,} particles", size)
    return settings


def _defaults(model: Model, given: dict[str, Any]) -> dict[str, Any]:
    n_factors = len(factor_scopes(model.defaults.graph, model))
    from_model = vars(model.defaults) | {"particles": model.defaults.particles_per_edge * n_factors}
    if "time_limit" in given:
        from_model["simulations"] = MAX_SIMULATIONS
    return {
        name: from_model[name] if option.default is FROM_MODEL else option.default
        for name, option in SETTINGS.items()
    }


def checked(name: str, value: Any, model: Model) -> Any:
    """The value, if the option's row allows it."""
    option = SETTINGS[name]
    if name == "graph":
        return factor_scopes(value, model)
    if value is None and (option.default is None or name == "exploration"):
        return None
    if option.kind is int:
        return check_int(name, value, *map(int, option.limits))
    if option.kind is float:
        return check_float(name, value, *option.limits)
    if option.kind is str:
        return check_choice(name, value, option.choices)
    if check_bool(name, value) and option.needs and not declares(model, name):
        raise ValueError(f"{name} needs the model's {option.needs}, and {model.name} declares none")
    return bool(value)


def declares(model: Model, option: str) -> bool:
    """Whether the model has what this option needs."""
    declared = getattr(model, str(SETTINGS[option].needs))
    return len(declared) > 0 if hasattr(declared, "__len__") else declared is not None


def check_fits(what: str, size: int) -> None:
    memory = psutil.virtual_memory().total
    if size > memory:
        raise ValueError(
            f"{what} need {size / MEGABYTE:,.0f} MB, and this machine has {memory / MEGABYTE:,.0f}"
        )
