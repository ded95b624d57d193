"""The surfaces of Figures 1 to 4."""

from typing import Any

import numpy as np

from kalmanlib._input.checks import Array


def coordinates(axes: Any, mesh: Array, score: Array, letters: str, symbol: str) -> None:
    """A surface for each coordinate of a score."""
    for index, word in enumerate(("first", "second")):
        title, label = f"({letters[index]}) {word} coordinate", f"${symbol}_{index + 1}$"
        surface(axes[index], mesh, score[..., index], title, label, cmap="RdBu_r")


def surface(axes: Any, mesh: Array, heights: Array, title: str, label: str, **colours: Any) -> None:
    x, y = np.moveaxis(mesh, -1, 0)
    axes.plot_surface(
        x, y, heights, rstride=1, cstride=1, edgecolor="0.25", linewidth=0.08, **colours
    )
    axes.set(title=title, xticks=[-5, 0, 5], yticks=[-5, 0, 5])
    axes.set_xlabel("$y_1$", labelpad=-5)
    axes.set_ylabel("$y_2$", labelpad=-5)
    axes.zaxis.set_rotate_label(False)
    axes.set_zlabel(label, rotation=90, labelpad=1)
    axes.tick_params(pad=-1)
    axes.tick_params("z", pad=1)
    axes.locator_params("z", nbins=5)
    axes.view_init(elev=24, azim=-130)
    axes.set_box_aspect((4, 4, 3), zoom=0.95)
    axes.grid(False)
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.set_pane_color("white")
