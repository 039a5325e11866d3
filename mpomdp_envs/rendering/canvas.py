"""Smooth shapes and text, on Pillow."""

import functools
import math
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpomdp_envs.extras import import_extra

Colour = tuple[int, int, int]
Point = tuple[float, float]

PAPER: Colour = (246, 245, 241)
WHITE: Colour = (255, 255, 255)
INK: Colour = (38, 42, 51)
MUTED: Colour = (108, 114, 126)
RULE: Colour = (222, 221, 216)
AGENT: Colour = (37, 99, 190)
SIGNAL: Colour = (255, 200, 40)

# Pillow draws hard edges, so everything is drawn larger and then averaged down.
_OVERSAMPLING = 3


def pillow(module: str) -> ModuleType:
    return import_extra(f"PIL.{module}", "render", "drawing a frame")


@functools.lru_cache(maxsize=64)
def _font(size: float) -> Any:
    return pillow("ImageFont").load_default(size * _OVERSAMPLING)


def text_width(text: str, size: float) -> float:
    return float(_font(size).getlength(text)) / _OVERSAMPLING


def blend(colours: Sequence[Colour], fraction: float) -> Colour:
    """The colour at `fraction` of the way along a scale."""
    stops = np.linspace(0, 1, len(colours))
    red, green, blue = (round(np.interp(fraction, stops, part)) for part in np.transpose(colours))
    return red, green, blue


def readable_on(colour: Colour) -> Colour:
    return INK if np.dot(colour, (0.30, 0.59, 0.11)) > 130 else WHITE


def regular_polygon(centre: Point, radius: float, corners: int) -> list[Point]:
    """With one corner pointing up."""
    angles = [2 * math.pi * corner / corners for corner in range(corners)]
    return [(centre[0] + radius * math.sin(a), centre[1] - radius * math.cos(a)) for a in angles]


class Canvas:
    """Coordinates are pixels of the finished frame, from `origin`, with y pointing down."""

    def __init__(self, width: float, height: float) -> None:
        # Video encoders need even sides.
        sides = [2 * math.ceil(side / 2) * _OVERSAMPLING for side in (width, height)]
        self._image = pillow("Image").new("RGB", sides, PAPER)
        self._draw = pillow("ImageDraw").Draw(self._image)
        self.origin: Point = (0, 0)

    def pixels(self) -> NDArray[np.uint8]:
        return np.array(self._image.reduce(_OVERSAMPLING))

    def box(self, x: float, y: float, width: float, height: float, fill: Colour) -> None:
        self._draw.rectangle(self._scaled([(x, y), (x + width, y + height)]), fill)

    def disc(self, centre: Point, radius: float, fill: Colour) -> None:
        x, y = centre
        self._draw.ellipse(self._scaled([(x - radius, y - radius), (x + radius, y + radius)]), fill)

    def polygon(self, points: Iterable[Point], fill: Colour) -> None:
        self._draw.polygon(self._scaled(points), fill)

    def line(self, points: Iterable[Point], colour: Colour, width: float = 1) -> None:
        self._draw.line(self._scaled(points), colour, round(width * _OVERSAMPLING), joint="curve")

    def outline(self, points: Sequence[Point], colour: Colour, width: float = 1) -> None:
        self.line([*points, *points[:2]], colour, width)

    def text(
        self, at: Point, text: str, size: float, colour: Colour = INK, centred: bool = False
    ) -> None:
        """One line, whose middle or left end is at `at`."""
        anchor = "mm" if centred else "lm"
        self._draw.text(self._scaled([at])[0], text, colour, _font(size), anchor)

    def agent(self, centre: Point, radius: float, label: str, signals: bool = False) -> None:
        """A labelled disc, ringed if the agent's signal is on."""
        self.disc(centre, radius + (2.5 if signals else 1), SIGNAL if signals else WHITE)
        self.disc(centre, radius, AGENT)
        if radius >= 7 and len(label) <= 3:
            size = round(radius * (1.25 if len(label) < 3 else 0.95))
            self.text(centre, label, size, WHITE, centred=True)

    def _scaled(self, points: Iterable[Point]) -> list[Point]:
        left, top = self.origin
        return [((left + x) * _OVERSAMPLING, (top + y) * _OVERSAMPLING) for x, y in points]
