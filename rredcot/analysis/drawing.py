"""The look that all figures share, and the two plots that show a study's results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil, inf
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pandas import DataFrame

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


def save_figure(path: Path, draw: Callable[[Any], None]) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure
    from matplotlib.rcsetup import cycler

    style: Any = {
        "axes.prop_cycle": cycler(color=COLOURS),
        "axes.spines.right": False,
        "axes.spines.top": False,
        "axes.titlesize": 10,
        "axes.grid": True,
        "font.size": 9,
        "grid.alpha": 0.25,
        "legend.frameon": False,
        "text.parse_math": False,  # Names come from users.
    }
    with rc_context(style):
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        draw(figure)
        figure.savefig(path, dpi=140)


@dataclass(frozen=True)
class Panel:
    """One panel of a figure: curves if it has an `x`, and otherwise a dot for each row.

    Attributes:
        title: What the values are.
        by: The column that names each curve or dot.
        x: The column on the horizontal axis.
        rows: Which rows to show, as a `DataFrame.query`. By default, all.
        value: The column to show. Its interval is `low` to `high`, or "VALUE_low" to "VALUE_high".
        reference: A value to mark with a dotted line, such as that of chance.
        style: The curves' matplotlib format.
    """

    title: str
    by: str
    x: str | None = None
    rows: str | None = None
    value: str = "value"
    reference: float | None = None
    style: str = ".-"


def draw_panels(figure: Any, panels: Sequence[Panel], results: Sequence[dict]) -> None:
    """Draw the panels, two to a row."""
    import pandas as pd

    table = pd.DataFrame(results)
    grid_rows, grid_columns = ceil(len(panels) / 2), min(len(panels), 2)
    height = 3.2
    for place, panel in enumerate(panels, start=1):
        rows = table.query(panel.rows) if panel.rows else table
        if panel.value != "value":
            value = rows[panel.value]
            low, high = (rows.get(f"{panel.value}_{end}", value) for end in ("low", "high"))
            rows = rows.assign(value=value, low=low, high=high)
        axes = figure.add_subplot(grid_rows, grid_columns, place, title=panel.title)
        axes.locator_params("x", nbins=5)
        if panel.x:
            _curves(axes, rows, panel)
        else:
            _dots(axes, rows, panel)
            height = max(height, 1 + 0.3 * len(rows))
    figure.set_size_inches(4 + 3.5 * grid_columns, height * grid_rows)


def _curves(axes: Any, rows: "DataFrame", panel: Panel) -> None:
    """Draw a curve for each name, with its interval as a band."""
    lines = {}
    for name, curve in rows.groupby(panel.by, sort=False):
        x = curve[panel.x].astype(float)
        [line] = axes.plot(x, curve["value"], panel.style)
        axes.fill_between(x, curve["low"], curve["high"], fc=line.get_color(), alpha=0.15)
        lines[name] = line
    if panel.reference is not None:
        axes.axhline(panel.reference, color="grey", linestyle=":")
    axes.set_xlabel(panel.x)
    axes.legend(lines.values(), lines, title=panel.by, loc="upper left", bbox_to_anchor=(1, 1))


def _dots(axes: Any, rows: "DataFrame", panel: Panel) -> None:
    """Draw each row's value and interval on a line of its own."""
    for place, row in enumerate(rows.itertuples()):
        if row.high < inf:
            axes.plot([row.low, row.high], [place, place], color=COLOURS[0])
            axes.plot(row.value, place, "o", color=COLOURS[0])
        else:  # A dot without its interval would look exact.
            axes.text(0.02, place, "unknown", transform=axes.get_yaxis_transform(), va="center")
    if panel.reference is not None:
        axes.axvline(panel.reference, color="grey", linestyle=":")
    axes.set_yticks(range(len(rows)), rows[panel.by])
    axes.set_ylim(max(len(rows), 1) - 0.5, -0.5)
