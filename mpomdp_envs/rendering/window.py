"""Frames on the screen, through pygame."""

import os
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpomdp_envs.extras import import_extra


def import_pygame() -> ModuleType:
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    return import_extra("pygame", "render", "render_mode='human'")


class Window:
    """Opens at the first frame. Once the user has shut it, the episode carries on unseen."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._window: Any = None
        self._clock: Any = None
        self._dismissed = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Window, (self._title,)  # A copy of an environment opens its own window.

    def show(self, frame: NDArray[np.uint8], frames_per_second: float) -> None:
        if self._dismissed:
            return
        pygame = import_pygame()
        picture = pygame.surfarray.make_surface(frame.swapaxes(0, 1))
        if self._window is None:
            self._open(pygame, picture.get_size())
        self._clock.tick(frames_per_second)
        self._window.get_surface().blit(picture, (0, 0))
        self._window.flip()
        for event in pygame.event.get(pygame.WINDOWCLOSE):
            if event.window is self._window:
                self._dismissed = True
            elif event.window is not None:
                pygame.event.post(event)  # It is for another environment's window.
        pygame.event.get(exclude=pygame.WINDOWCLOSE)
        if self._dismissed:
            self.close()

    def close(self) -> None:
        if self._window is not None:
            self._window.destroy()
            self._window = None

    def _open(self, pygame: ModuleType, size: tuple[int, int]) -> None:
        if not hasattr(pygame, "Window"):
            raise ImportError(
                "render_mode='human' needs pygame-ce 2.5.2 or later in place of pygame: "
                "pip uninstall pygame && pip install --force-reinstall pygame-ce"
            )
        try:
            pygame.display.init()
            self._window, self._clock = pygame.Window(self._title, size), pygame.time.Clock()
        except pygame.error as error:
            raise RuntimeError(
                f"render_mode='human' cannot open a window ({error}); "
                "'rgb_array' and 'ansi' need no display"
            ) from error
