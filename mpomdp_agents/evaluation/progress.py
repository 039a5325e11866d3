"""The progress bar."""

import sys
from typing import Any

from tqdm.auto import tqdm


def progress_bar(total: int, shown: bool, **options: Any) -> Any:
    on_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    watched = on_terminal or "ipykernel" in sys.modules
    return tqdm(
        total=total,
        disable=not shown,
        unit="episode",
        miniters=0,
        mininterval=0.2 if watched else 30,  # A log file keeps every redraw.
        maxinterval=30,
        **options,
    )
