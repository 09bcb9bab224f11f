"""What all figures share. Importing this imports matplotlib."""

import io
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager, get_font
from matplotlib.text import Text

from stmpc_gym._plots.picture import Interval
from stmpc_gym._support.errors import warn


class _Figure(Figure):
    _missing = ""  # the characters that the user has been warned of

    def draw(self, renderer: Any) -> None:
        """Each text gets the fonts that it needs. What none has gives one warning, not one per character."""
        texts = self.findobj(Text)
        for text in texts:
            text.set_usetex(False)  # whatever the user's settings, since a % or a _ is text here
        missing = "".join(sorted({each for text in texts for each in _add_fonts(text)}))
        if missing and missing != self._missing:
            warn(f"no installed font has the characters {missing[:20]}, so the figure shows boxes for them.")
        self._missing = missing
        with warnings.catch_warnings(), rc_context({"text.usetex": False}):
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        """A notebook shows a plain `Figure` only once pyplot has been set up."""
        return png(self, dpi=90)


def _add_fonts(text: Text) -> list[str]:
    """Returns the characters that no font has."""
    families = {each: _family_with(each) for each in text.get_text() if not each.isascii()}
    usual = list(text.get_fontfamily())
    text.set_fontfamily([*dict.fromkeys([*usual, *filter(None, families.values())])])
    return [each for each, family in families.items() if not family]


@cache
def _family_with(character: str) -> str | None:
    for font in sorted(fontManager.ttflist, key=lambda font: (font.name != "DejaVu Sans", font.name)):
        with suppress(OSError, RuntimeError):  # a font may be gone or broken
            if not font.name.startswith("Last Resort") and get_font(font.fname).get_char_index(
                ord(character)
            ):
                return font.name
    return None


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
