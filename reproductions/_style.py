"""One look for every figure: a journal's text width, and lines that survive grey-scale print."""

from typing import Any

WIDTH = 6.5  # inches

# Okabe and Ito's colours, which stay distinct under colour blindness.
BLUE, RED, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, GREY, BLACK = "#CC79A7", "#56B4E9", "#808080", "#000000"
# As text, so that an item can be imported for its study without matplotlib.
_COLOUR_CYCLE = f"cycler(color={[BLUE, RED, GREEN, ORANGE, PURPLE, SKY]})"

STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",  # ships with matplotlib
    "mathtext.fontset": "stix",
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": _COLOUR_CYCLE,
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.0,
    "lines.markersize": 3.5,
    "hatch.linewidth": 0.4,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}
