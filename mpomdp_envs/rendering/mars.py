"""Multi-agent RockSample as a map, with the exit along its east edge."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from mpomdp_envs.problems.grid import SIGNAL
from mpomdp_envs.problems.mars_rules import (
    FIRST_SENSE,
    NO_READING,
    READS_GOOD,
    SAMPLE,
    Mars,
    is_fresh,
)
from mpomdp_envs.rendering import canvas as colours
from mpomdp_envs.rendering.board import Board, Cell
from mpomdp_envs.rendering.canvas import Canvas, blend, readable_on, regular_polygon
from mpomdp_envs.rendering.drawing import Legend
from mpomdp_envs.rendering.scene import Particles, Scene

_GOOD, _UNSURE, _BAD = (52, 190, 120), (214, 208, 192), (98, 72, 66)
_EXIT = (220, 232, 248)


class RockMap(Board):
    """A ray shows a reading. In the belief, each rock bears its chance of being good."""

    ending = "all rovers have left"
    extra_columns = 1

    def __init__(self, scene: Scene, belief: Particles | None = None) -> None:
        super().__init__(scene, belief)
        params, state = cast(Mars, scene.model.params), np.asarray(scene.state)
        self.qualities = slice(
            2 * scene.model.n_agents, 2 * scene.model.n_agents + len(params.rocks)
        )
        cells = state[self.qualities.stop :].reshape(-1, 2) if is_fresh(params) else params.rocks
        self.rocks: list[Cell] = [(x, y) for x, y in cells.tolist()]
        self.good = state[self.qualities]

    def lines(self) -> list[str]:
        marks = {(self.rows, y): ">" for y in range(self.rows)}
        marks |= {cell: "BG"[good] for cell, good in zip(self.rocks, self.good, strict=True)}
        readings = [
            f"rover {rover} reads rock {rock} at {self.rocks[rock]} as {'good' if good else 'bad'}"
            for rover, rock, good in self._readings()
        ]
        key = "0 a rover   x2 two rovers   G good rock   B bad rock   > exit"
        return [*self.text_map(marks), "", key, *readings]

    def legend(self) -> Legend:
        rocks = [(_GOOD, "good rock or reading"), (_BAD, "bad")]
        if self.belief is not None:
            in_numbers = "chance of being good, in %"
            rocks.append((_UNSURE, in_numbers if self.has_numbers else "as likely good as bad"))
        return [*rocks, (colours.AGENT, "rover"), (colours.SIGNAL, "sampled"), (_EXIT, "exit")]

    def paint_truth(self, canvas: Canvas) -> None:
        self._paint_map(canvas)
        readings = list(self._readings())
        strength = 0.8 if len(readings) <= 8 else 0.35  # A crowd's rays would hide the map.
        for rover, rock, good in readings:
            ray = [self.centre(self.positions[rover]), self.centre(self.rocks[rock])]
            canvas.line(ray, blend([colours.WHITE, _GOOD if good else _BAD], strength), 1.5)
        for cell, good in zip(self.rocks, self.good, strict=True):
            self._paint_rock(canvas, cell, good, "")
        self._paint_rovers(canvas)

    def paint_belief(self, canvas: Canvas, belief: Particles) -> None:
        self._paint_map(canvas)
        chances = belief.weights @ np.asarray(belief.states)[:, self.qualities]
        for cell, chance in zip(self.rocks, chances, strict=True):
            shown = (chance, f"{100 * chance:.0f}") if len(belief.weights) else (0.5, "?")
            self._paint_rock(canvas, cell, *shown)
        self._paint_rovers(canvas)

    def _readings(self) -> Iterator[tuple[int, int, bool]]:
        """The rover, the rock that it sensed, and whether that read as good."""
        for rover, reading in enumerate(self.scene.observations[:, SIGNAL]):
            if reading != NO_READING and self.scene.actions is not None:
                yield rover, int(self.scene.actions[rover]) - FIRST_SENSE, reading == READS_GOOD

    def _paint_map(self, canvas: Canvas) -> None:
        self.paint_ground(canvas, [((self.rows, y), _EXIT) for y in range(self.rows)])

    def _paint_rock(self, canvas: Canvas, cell: Cell, chance: float, label: str) -> None:
        colour, centre = blend([_BAD, _UNSURE, _GOOD], chance), self.centre(cell)
        canvas.polygon(regular_polygon(centre, self.radius(0.5), 6), colour)
        if self.has_numbers:
            canvas.text(centre, label, round(0.4 * self.pitch), readable_on(colour), centred=True)

    def _paint_rovers(self, canvas: Canvas) -> None:
        actions, rocks = self.scene.actions, set(self.rocks)
        for cell, rovers in self.occupants.items():
            (x, y), radius, sampled = self.centre(cell), self.radius(0.37), False
            if cell in rocks:  # It steps aside, so that the rock shows.
                x, y, radius = x + 0.4 * self.pitch, y - 0.4 * self.pitch, self.radius(0.28)
                sampled = actions is not None and bool((actions[rovers] == SAMPLE).any())
            canvas.agent((x, y), radius, self.label(cell), sampled)
