"""Classes for annotations, from libraries that take longer to import than many runs take."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
else:
    Figure = DataFrame = object

__all__ = ["DataFrame", "Figure"]
