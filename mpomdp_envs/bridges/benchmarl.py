"""For BenchMARL."""

import functools
from collections.abc import Callable
from typing import Any

from mpomdp_envs.extras import import_extra
from mpomdp_envs.registry import make_vector

TaskClass: Any = import_extra("benchmarl.environments", "benchmarl", "BenchMARLTask").TaskClass

from mpomdp_envs.bridges.torchrl import GROUP, TorchEnv  # noqa: E402  Its error names another extra.

__all__ = ["BenchMARLTask"]


class BenchMARLTask(TaskClass):
    """The `task` of a BenchMARL `Experiment`, with features, the global state and masks.

    Args:
        name: A task, a problem or a registered id.
        config: Options of `make`, such as `{"agent_ids": True}`.
    """

    def __init__(self, name: str, config: dict[str, Any] | None = None) -> None:
        if not isinstance(name, str):
            raise ValueError(f"BenchMARL needs a name: give {name!r:.200} one with register")
        make_vector(name, per_agent=True, observations="features", **(config or {}))
        # BenchMARL makes folders of the name.
        super().__init__(name.replace("/", "-"), dict(config or {}))
        self._problem = name

    def get_env_fun(
        self, num_envs: int, continuous_actions: bool, seed: int | None, device: Any
    ) -> Callable[[], TorchEnv]:
        return functools.partial(TorchEnv, self._problem, num_envs, seed, device, **self.config)

    def supports_continuous_actions(self) -> bool:
        return False

    def supports_discrete_actions(self) -> bool:
        return True

    def has_render(self, env: Any) -> bool:
        return False

    def max_steps(self, env: Any) -> int:
        return int(env.vector.max_cycles)

    def group_map(self, env: Any) -> Any:
        return env.group_map

    def observation_spec(self, env: Any) -> Any:
        return _observed_but(env, "state", (GROUP, "action_mask"))

    def action_mask_spec(self, env: Any) -> Any:
        return _observed_but(env, "state", (GROUP, "observation"))

    def state_spec(self, env: Any) -> Any:
        return _observed_but(env, GROUP)

    def action_spec(self, env: Any) -> Any:
        return env.full_action_spec_unbatched

    def info_spec(self, env: Any) -> None:
        return None

    @staticmethod
    def env_name() -> str:
        return "mpomdp"


def _observed_but(env: Any, *keys: Any) -> Any:
    rest = env.full_observation_spec_unbatched.clone()
    for key in keys:
        del rest[key]
    return rest
