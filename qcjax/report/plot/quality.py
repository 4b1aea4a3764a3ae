"""How well the model describes the data, and how parameters or data are correlated."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from qcjax.inference import Result
from qcjax.report.plot import style
from qcjax.report.plot.measured import model_values
from qcjax.report.plot.style import GREY, Look, NothingToPlot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED, _NUMBERED = 40, 8  # up to so many rows are named, and have their correlations written out


def pulls(result: Result, ax: Axes | None = None) -> Axes:
    """(data - model) / error for each row of the data; filled markers are not two-hadron levels.

    Correlated data have correlated pulls, whose squares do not sum to chi-square.
    """
    data = style.checked(result).data
    values = (data.values - model_values(result)[0]) / data.errors
    ax = style.prepared(ax, (6.4, 3.2))
    for size in (1, 2):
        ax.axhspan(-size, size, color="black", alpha=0.06, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.8)
    x, is_level = np.arange(len(data)), np.array([row.kind == "level" for row in data.observations])
    for i, ensemble in enumerate(data.ensembles):
        look, label = Look.of(i), style.text(ensemble.name)
        for kind, face in ((is_level, "white"), (~is_level, look.color)):
            if (at := kind & (data.ensemble_index == i)).any():
                look.points(ax, x[at], values[at], markerfacecolor=face, label=label)
                label = "_"
    if (lost := ~np.isfinite(values)).any():
        ax.plot(x[lost], 0 * x[lost], "x", color="#B00020", label="not found")
    reach = max(3.0, 1.08 * np.max(abs(values), initial=0, where=~lost))
    ax.set(xlim=(-1, len(data)), ylim=(-reach, reach), xlabel="row of the data")
    ax.set_ylabel(r"$(\mathrm{data} - \mathrm{model})\,/\,\mathrm{error}$")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    style.legend(ax)
    return ax


def correlation(result: Result, ax: Axes | None = None, *, data: bool = False) -> Axes:
    """The correlation matrix of the parameters or, with `data=True`, of the data as fitted."""
    from matplotlib import colormaps

    matrix = style.checked(result).data.correlation if data else result.correlation
    size = len(matrix)
    if size < 2 or (data and np.count_nonzero(matrix) == size):
        raise NothingToPlot("the data are uncorrelated" if data else "there is only one parameter")
    ax = style.prepared(ax, (5.4, 4.4))
    colours = colormaps["RdBu_r"].with_extremes(bad="0.7")
    image = ax.imshow(matrix, cmap=colours, vmin=-1, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="correlation")
    ax.tick_params(direction="out", top=False, right=False)
    if data or size > _NAMED:
        label = "row of the data" if data else "parameter"
        ax.set(xlabel=label, ylabel=label)
        for axis in (ax.xaxis, ax.yaxis):
            axis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        return ax
    names, font = [style.text(name) for name in result.names], min(9.0, 200 / size)
    ax.set_xticks(range(size), names, rotation=90, fontsize=font)
    ax.set_yticks(range(size), names, fontsize=font)
    for (i, j), value in np.ndenumerate(matrix):
        if size <= _NUMBERED and np.isfinite(value):
            color = "white" if abs(value) > 0.6 else "black"
            written = f"{round(value, 2) + 0.0:.2f}".replace("-", "$-$")
            ax.text(j, i, written, ha="center", va="center", fontsize=8, color=color)
    return ax
