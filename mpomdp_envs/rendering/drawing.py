"""What each problem's drawing provides."""

import abc

from mpomdp_envs.rendering.canvas import Canvas, Colour, Point
from mpomdp_envs.rendering.scene import Particles, Scene

Legend = list[tuple[Colour, str]]


class Drawing(abc.ABC):
    """One scene, and perhaps a belief. Its size depends only on the model, as a video needs."""

    ending = "terminated"

    def __init__(self, scene: Scene, belief: Particles | None = None) -> None:
        self.scene, self.belief = scene, belief

    @abc.abstractmethod
    def lines(self) -> list[str]:
        """The scene as text."""

    @abc.abstractmethod
    def size(self) -> Point:
        """The width and height that `paint` fills."""

    @abc.abstractmethod
    def paint(self, canvas: Canvas) -> None: ...

    def legend(self) -> Legend:
        return []
