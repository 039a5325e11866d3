"""One episode as a GIF, with the policy's belief beside the truth."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpomdp_agents.policies.base import Policy
from mpomdp_envs.rendering.canvas import pillow
from mpomdp_envs.rendering.frames import as_frame
from mpomdp_envs.rendering.scene import Particles

Frame = NDArray[np.uint8]

_PALETTE_FRAMES = 12
_COLOURS = 255  # The last index stays free to mean "as in the frame before".
_FINAL_PAUSE_MS = 2000


def play_frames(env: Any, policy: Policy, player: str, seed: int) -> Iterator[Frame]:
    """A frame for each decision, with the belief that it was based on, and one for the end."""
    observations, _ = env.reset(seed=seed)
    belief = None
    while env.agents:
        actions = policy(observations)
        held = getattr(policy, "belief", None)
        if held is not None:
            note = "" if len(held.weights) else "the belief is empty"
            belief = Particles(held.states, held.weights, note)
        yield as_frame(env.unwrapped._scene(), belief, player)
        observations = env.step(actions)[0]
    if belief is not None:  # The policy is not shown the last observation.
        belief = belief._replace(note=belief.note or "belief from the step before")
    yield as_frame(env.unwrapped._scene(), belief, player)


def write_gif(frames: Sequence[Frame], path: Path, frames_per_second: float) -> None:
    image = pillow("Image")
    # With one palette for all frames, colours do not flicker and only changes are stored.
    chosen = np.unique(np.linspace(0, len(frames) - 1, _PALETTE_FRAMES).round().astype(int))
    sheet = image.fromarray(np.concatenate([frames[index] for index in chosen]))
    palette = sheet.quantize(_COLOURS, image.Quantize.FASTOCTREE)
    first, *rest = (
        image.fromarray(frame).quantize(palette=palette, dither=image.Dither.NONE)
        for frame in frames
    )
    durations = [round(1000 / frames_per_second)] * len(frames)
    durations[-1] += _FINAL_PAUSE_MS
    first.save(path, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
