"""What all figures share. Importing this imports matplotlib."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stmpc_gym._plots.picture import Interval


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain `Figure` only once pyplot has been set up."""
        return png(self, dpi=90)


def new_figure(width: float, height: float) -> Figure:
    """A figure outside pyplot, so that it needs no display and leaves no global state."""
    return _Figure(figsize=(width, height), dpi=100, layout="constrained")


def tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.6)
    axes.set_axisbelow(True)
    return axes


def plain(text: str, longest: int = 48) -> str:
    """A user's text as matplotlib must get it to show it as it is, not as a formula."""
    return (text if len(text) <= longest else text[: longest - 1] + "\N{HORIZONTAL ELLIPSIS}").replace(
        "$", r"\$"
    )


def png(figure: Figure, dpi: int = 120) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def spread(values: Sequence[float], intervals: Sequence[Interval]) -> np.ndarray:
    """The lengths of error bars below and above."""
    return np.nan_to_num(np.abs(np.array(intervals, dtype=float).T - values))
