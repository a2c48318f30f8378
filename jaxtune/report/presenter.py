"""The words and pictures by which results show themselves, through `display.presenter`."""

from jaxtune.display import Displayable
from jaxtune.report.claims import statement
from jaxtune.report.summary import lines_of

__all__ = ["lines_of", "notebook_pictures", "statement"]


def notebook_pictures(result: Displayable) -> str:
    from jaxtune.report import page  # late, as matplotlib is slow to import

    return page.notebook_pictures(result)
