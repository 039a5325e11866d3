"""FireFightingGraph as a street, wrapped into rows."""

import math
from typing import Any

import numpy as np

from mpomdp_envs.problems.ffg_rules import FLAMES
from mpomdp_envs.rendering.canvas import (
    AGENT,
    INK,
    MUTED,
    RULE,
    SIGNAL,
    Canvas,
    Colour,
    Point,
    blend,
    readable_on,
)
from mpomdp_envs.rendering.drawing import Drawing, Legend
from mpomdp_envs.rendering.scene import Particles, Scene

_HEAT = [(205, 214, 222), (247, 166, 66), (200, 44, 36)]
_FLAME, _FLAME_CORE = (240, 110, 30), (255, 214, 90)
_ROW_WIDTH, _GUTTER = 816, 52
_HOUSES_PER_LINE = 12
# Outlines in a unit square around the middle of their base, with y pointing up.
_HOUSE = [(-0.4, 0), (-0.4, 0.55), (-0.5, 0.55), (0, 1), (0.5, 0.55), (0.4, 0.55), (0.4, 0)]
# fmt: off
_TONGUES = [
    (-0.3, 0), (-0.46, 0.2), (-0.48, 0.42), (-0.36, 0.72), (-0.24, 0.52), (-0.14, 0.78), (0.06, 1),
    (0.1, 0.76), (0.22, 0.56), (0.36, 0.76), (0.48, 0.44), (0.46, 0.2), (0.3, 0),
]
# fmt: on


def _placed(
    outline: list[Any], x: float, ground: float, width: float, height: float
) -> list[Point]:
    return [(x + across * width, ground - up * height) for across, up in outline]


class Street(Drawing):
    """Under each house, the belief is a bar split by the chance of each fire level."""

    ending = "all fires out"

    def __init__(self, scene: Scene, belief: Particles | None = None) -> None:
        super().__init__(scene, belief)
        self.n_levels = scene.model.state_sizes[0]
        n_houses = len(scene.state)
        columns = max(17, math.ceil(math.sqrt(2 * n_houses)))
        self.rows = math.ceil(n_houses / columns)
        self.columns = math.ceil(n_houses / self.rows)
        self.pitch = min(84.0, _ROW_WIDTH / self.columns)
        self.gutter = 0 if belief is None else _GUTTER
        self.row_height = self.pitch * (1.6 if belief is None else 2.25)

    def lines(self) -> list[str]:
        scene, lines = self.scene, []
        fighters = [""] * len(scene.state)
        for agent, side in enumerate([] if scene.actions is None else scene.actions):
            fighters[agent + side] += "!" if scene.observations[agent, FLAMES] else "o"
        width = len(str(max(len(scene.state), self.n_levels) - 1)) + 3
        rows = {
            "house": range(len(scene.state)),
            "fire": [level or "." for level in scene.state],
            "agents": fighters,
        }
        for first in range(0, len(scene.state), _HOUSES_PER_LINE):
            for name, row in rows.items():
                cells = (f"{cell:>{width}}" for cell in row[first : first + _HOUSES_PER_LINE])
                lines.append(f"{name:6}{''.join(cells)}".rstrip())
            lines.append("")
        return [*lines, "o an agent fought here   ! and saw flames"]

    def size(self) -> Point:
        return self.gutter + self.columns * self.pitch, self.rows * self.row_height

    def legend(self) -> Legend:
        levels = sorted({0, self.n_levels // 2, self.n_levels - 1})
        fires = [(self._heat(level), f"level {level}" if level else "no fire") for level in levels]
        return [*fires, (AGENT, "agent"), (SIGNAL, "saw flames")]

    def paint(self, canvas: Canvas) -> None:
        for house, level in enumerate(self.scene.state):
            self._paint_house(canvas, house, level)
        if self.pitch >= 12:
            self._paint_agents(canvas)
        if self.belief is not None:
            self._paint_belief(canvas, self.belief)

    def _heat(self, level: float) -> Colour:
        return blend(_HEAT, level / (self.n_levels - 1))

    def _doorstep(self, house: int) -> Point:
        row, column = divmod(house, self.columns)
        return self.gutter + (column + 0.5) * self.pitch, row * self.row_height + self.pitch

    def _paint_house(self, canvas: Canvas, house: int, level: int) -> None:
        (x, ground), pitch, colour = self._doorstep(house), self.pitch, self._heat(level)
        canvas.box(x - pitch / 2, ground, pitch, pitch / 30, RULE)
        if level:
            strength = 0.5 + 0.5 * level / (self.n_levels - 1)
            for scale, fill in ((1, _FLAME), (0.7, _FLAME_CORE)):
                width, height = (side * pitch * strength * scale for side in (0.62, 0.68))
                canvas.polygon(_placed(_TONGUES, x, ground - 0.34 * pitch, width, height), fill)
        canvas.polygon(_placed(_HOUSE, x, ground, 0.74 * pitch, 0.6 * pitch), colour)
        if pitch >= 24:
            at = (x, ground - 0.21 * pitch)
            canvas.text(at, str(level), round(0.27 * pitch), readable_on(colour), centred=True)

    def _paint_agents(self, canvas: Canvas) -> None:
        scene, pitch = self.scene, self.pitch
        for agent in range(scene.model.n_agents):
            # An agent waits between its two houses, and fights from the near side of one.
            side, offset = 0, 0.5
            if scene.actions is not None:
                side = int(scene.actions[agent])
                offset = -0.2 if side else 0.2
            x, ground = self._doorstep(agent + side)
            centre = (x + offset * pitch, ground + 0.27 * pitch)
            flames = bool(scene.observations[agent, FLAMES])
            canvas.agent(centre, min(0.17 * pitch, 12), str(agent), flames)

    def _paint_belief(self, canvas: Canvas, belief: Particles) -> None:
        pitch = self.pitch
        for house, levels in enumerate(np.transpose(belief.states)):
            x, ground = self._doorstep(house)
            left, top, width = x - 0.4 * pitch, ground + 0.56 * pitch, 0.8 * pitch
            chances = belief.distribution(levels, self.n_levels)
            for level in np.flatnonzero(chances).tolist():
                canvas.box(left, top, chances[level] * width, 0.24 * pitch, self._heat(level))
                left += chances[level] * width
            if pitch >= 24 and len(levels):
                mean = f"{levels @ belief.weights:.1f}"
                canvas.text((x, top + 0.39 * pitch), mean, min(14, pitch // 4), INK, centred=True)
            if house % self.columns == 0 and (pitch >= 24 or house == 0):
                canvas.text((0, ground - 0.21 * pitch), "Truth", 13, MUTED)
                canvas.text((0, top + 0.12 * pitch), "Belief", 13, MUTED)
                if pitch >= 24:
                    canvas.text((0, top + 0.39 * pitch), "mean", min(13, pitch // 4), MUTED)
