"""The learning curve."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from stmpc_gym._formats.runs import Curve, Settings
from stmpc_gym._plots.picture import BLUE, COLOURS, GREY
from stmpc_gym._plots.style import new_figure, plain, tidy
from stmpc_gym._support.tables import format_number


def learning_curve(
    title: str, settings: Settings, curves: Sequence[Curve], baselines: Mapping[str, float]
) -> Figure:
    """True cost on the validation episodes, with the baselines on the same episodes as lines."""
    figure = new_figure(10, 4.5)
    whole, close = (tidy(figure.add_subplot(1, 2, place)) for place in (1, 2))
    for axes in (whole, close):
        for curve in curves:
            label = f"{settings.algo}, one line per seed" if curve is curves[0] else None
            axes.plot(curve.steps, curve.costs, ".-", color=BLUE, linewidth=1, markersize=4, label=label)
            if curve.margins and axes is whole:  # the baselines share this error, so the close-up omits it
                low, high = (np.add(curve.costs, side * np.array(curve.margins)) for side in (-1, 1))
                band = "its 95 % interval" if label else None
                axes.fill_between(curve.steps, low, high, color=BLUE, alpha=0.15, linewidth=0, label=band)
        for (name, cost), colour in zip(baselines.items(), COLOURS[1:], strict=False):
            axes.axhline(
                cost, color=colour, linestyle="--", linewidth=1.2, label=f"{name} {format_number(cost)}"
            )
        if imitated := settings.hyperparameters.get("imitation_steps"):
            axes.axvspan(0, imitated, color=GREY, alpha=0.15, linewidth=0, label="imitation")
        axes.set(xlabel="steps")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    finals = [min(curve.costs) for curve in curves]
    strong = sorted([*finals, *(cost for name, cost in baselines.items() if name != "mpc")])
    if strong[0] > 0:
        whole.set_ylim(0.9 * strong[0], 1.3 * max(min(baselines["mpc"], 10 * strong[-1]), strong[-1]))
        close.set_ylim(0.99 * strong[0], 1.02 * strong[-1])
    whole.set_ylabel(f"cost per slot, {settings.validation_episodes} validation episodes")
    close.set_title("close-up", fontsize=10)
    figure.legend(
        *whole.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, fontsize=9
    )
    figure.suptitle(plain(title))
    return figure
