"""CaptureTarget as a map."""

import numpy as np

from mpomdp_envs.problems.grid import SIGNAL
from mpomdp_envs.rendering import canvas as colours
from mpomdp_envs.rendering.board import Board, Cell
from mpomdp_envs.rendering.canvas import Canvas, blend, readable_on, regular_polygon
from mpomdp_envs.rendering.drawing import Legend
from mpomdp_envs.rendering.scene import Particles, Scene

_TARGET = (214, 48, 49)
_SIGHT = (255, 246, 214)
_CHANCE = [colours.WHITE, (190, 150, 220), (84, 30, 140)]
_SMALLEST_LABELLED_CHANCE = 0.05


class PursuitMap(Board):
    """An agent that reports the target lights its row and column. The belief is a heat map."""

    ending = "captured"

    def __init__(self, scene: Scene, belief: Particles | None = None) -> None:
        super().__init__(scene, belief)
        self.target: Cell = (int(scene.state[-2]), int(scene.state[-1]))
        self.seeing = {self.positions[i] for i in np.flatnonzero(scene.observations[:, SIGNAL])}

    def lines(self) -> list[str]:
        marks = dict.fromkeys(self.seeing, "!") | {self.target: "T"}
        key = "0 an agent   x2 two agents   ! reports the target   T target"
        return [*self.text_map(marks), "", key]

    def legend(self) -> Legend:
        truth = [(colours.AGENT, "agent"), (colours.SIGNAL, "reports the target")]
        chance = "chance of the target, in %" if self.has_numbers else "darker is likelier"
        belief = [] if self.belief is None else [(_CHANCE[-1], chance)]
        return [*truth, (_TARGET, "target"), *belief]

    def paint_truth(self, canvas: Canvas) -> None:
        lit = {(x, along) for x, _ in self.seeing for along in range(self.rows)}
        lit |= {(along, y) for _, y in self.seeing for along in range(self.rows)}
        self.paint_ground(canvas, [(cell, _SIGHT) for cell in lit])
        share = 0.75 if self.target in self.occupants else 0.46
        canvas.polygon(regular_polygon(self.centre(self.target), self.radius(share), 4), _TARGET)
        self._paint_agents(canvas)

    def paint_belief(self, canvas: Canvas, belief: Particles) -> None:
        xs, ys = np.asarray(belief.states)[:, -2:].T
        chances = belief.distribution(xs * self.rows + ys, self.rows**2).reshape(self.rows, -1)
        cells = [(x, y) for x, y in np.argwhere(chances).tolist()]
        # The root keeps a belief that is spread over the whole map visible.
        tints = {cell: blend(_CHANCE, np.sqrt(chances[cell])) for cell in cells}
        self.paint_ground(canvas, tints.items())
        for cell, tint in tints.items():
            if chances[cell] >= _SMALLEST_LABELLED_CHANCE and self.has_numbers:
                label, size = f"{100 * chances[cell]:.0f}", round(0.42 * self.pitch)
                canvas.text(self.centre(cell), label, size, readable_on(tint), centred=True)
        (x, y), half = self.centre(self.target), self.radius(0.5)
        corners = [(-half, -half), (half, -half), (half, half), (-half, half)]
        canvas.outline([(x + dx, y + dy) for dx, dy in corners], _TARGET, 2)
        self._paint_agents(canvas)

    def _paint_agents(self, canvas: Canvas) -> None:
        for cell in self.occupants:
            canvas.agent(
                self.centre(cell), self.radius(0.36), self.label(cell), cell in self.seeing
            )
