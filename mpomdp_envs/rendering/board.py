"""What the drawings of the two grid problems share."""

import abc
from collections.abc import Iterable, Mapping

import numpy as np

from mpomdp_envs.rendering.canvas import MUTED, RULE, WHITE, Canvas, Colour, Point
from mpomdp_envs.rendering.drawing import Drawing
from mpomdp_envs.rendering.scene import Particles, Scene

Cell = tuple[int, int]

_TITLE_HEIGHT, _GAP = 22, 20
_LARGEST_TEXT_MAP = 64
_SMALLEST_NUMBERED = 20  # pixels to a cell


class Board(Drawing):
    """A map with north at the top, and beside it a second one for the belief."""

    extra_columns = 0

    def __init__(self, scene: Scene, belief: Particles | None = None) -> None:
        super().__init__(scene, belief)
        n_agents = scene.model.n_agents
        self.rows = scene.model.state_sizes[1]
        self.columns = self.rows + self.extra_columns
        self.pitch = min(max(26, min(44, 336 // self.rows)), 640 / self.rows)
        self.has_numbers = self.pitch >= _SMALLEST_NUMBERED
        self.positions: list[Cell] = [
            (x, y) for x, y in np.reshape(scene.state[: 2 * n_agents], (-1, 2)).tolist()
        ]
        self.occupants: dict[Cell, list[int]] = {}
        for agent, cell in enumerate(self.positions):
            self.occupants.setdefault(cell, []).append(agent)

    @abc.abstractmethod
    def paint_truth(self, canvas: Canvas) -> None: ...

    @abc.abstractmethod
    def paint_belief(self, canvas: Canvas, belief: Particles) -> None: ...

    def size(self) -> Point:
        width, height = self.columns * self.pitch, self.rows * self.pitch
        if self.belief is None:
            return width, height
        return 2 * width + _GAP, height + _TITLE_HEIGHT

    def paint(self, canvas: Canvas) -> None:
        if self.belief is None:
            self.paint_truth(canvas)
            return
        (left, top), beside = canvas.origin, self.columns * self.pitch + _GAP
        canvas.text((0, 8), "Truth", 13, MUTED)
        canvas.text((beside, 8), "Belief", 13, MUTED)
        canvas.origin = (left, top + _TITLE_HEIGHT)
        self.paint_truth(canvas)
        canvas.origin = (left + beside, top + _TITLE_HEIGHT)
        self.paint_belief(canvas, self.belief)

    def centre(self, cell: Cell) -> Point:
        return (cell[0] + 0.5) * self.pitch, (self.rows - cell[1] - 0.5) * self.pitch

    def radius(self, share: float) -> float:
        """A share of a cell's side, but large enough to see on any map."""
        return share * max(self.pitch, 8)

    def paint_ground(self, canvas: Canvas, tints: Iterable[tuple[Cell, Colour]] = ()) -> None:
        width, height, side = self.columns * self.pitch, self.rows * self.pitch, max(self.pitch, 2)
        canvas.box(0, 0, width, height, WHITE)
        for cell, colour in tints:
            x, y = self.centre(cell)
            canvas.box(x - side / 2, y - side / 2, side, side, colour)
        if self.pitch >= 8:
            for index in range(1, self.columns):
                canvas.line([(index * self.pitch, 0), (index * self.pitch, height)], RULE)
            for index in range(1, self.rows):
                canvas.line([(0, index * self.pitch), (width, index * self.pitch)], RULE)
        canvas.outline([(0, 0), (width, 0), (width, height), (0, height)], MUTED)

    def label(self, cell: Cell) -> str:
        """An agent's index, or how many share the cell."""
        agents = self.occupants[cell]
        return str(agents[0]) if len(agents) == 1 else f"x{len(agents)}"

    def text_map(self, marks: Mapping[Cell, str]) -> list[str]:
        """The agents, each before whatever else marks its cell."""
        cells = dict(marks)
        for cell in self.occupants:
            cells[cell] = self.label(cell) + cells.get(cell, "")
        if self.rows > _LARGEST_TEXT_MAP:
            return [f"{text} at {cell}" for cell, text in sorted(cells.items())]
        width = len(str(self.scene.model.n_agents)) + 3
        return [
            "".join(f"{cells.get((x, y), '.'):>{width}}" for x in range(self.columns))
            for y in reversed(range(self.rows))
        ]
