"""Progress bars, on standard error."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(
    shown: bool | None, title: str | None, total: float | None, **options: Any
) -> tqdm:
    """`shown=None` shows the bar in a terminal or a notebook, but not in a log."""
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        desc=title,
        total=total,
        disable=not (live if shown is None else shown),
        mininterval=0.2 if live else 10,
        maxinterval=60,
        miniters=0,
        dynamic_ncols=True,
        file=sys.stderr,
        **options,
    )
