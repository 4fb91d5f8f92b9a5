"""Showing a study's results, as a figure and as a table. All figures share this look."""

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

    def select(self, results: "DataFrame") -> "DataFrame":
        """Return its rows, with its numbers in `value`, `low` and `high`."""
        rows = results.query(self.rows) if self.rows else results
        if self.value == "value":
            return rows
        value = rows[self.value]
        low, high = rows.get(f"{self.value}_low", value), rows.get(f"{self.value}_high", value)
        return rows.assign(value=value, low=low, high=high)


def with_interval(value: float, low: float, high: float) -> str:
    """Return a number as text. Without a bounded interval it would only look exact."""
    if not high < inf:
        return "unknown"
    return f"{value:.2f}" if low == high else f"{value:.2f} [{low:.2f}, {high:.2f}]"


def dots_as_text(panels: Sequence[Panel], results: "DataFrame") -> dict[str, dict[str, str]]:
    """Return each dot's numbers, by its panel's title and its name. Curves are too long."""
    return {
        panel.title: {
            getattr(row, panel.by): with_interval(row.value, row.low, row.high)
            for row in panel.select(results).itertuples()
        }
        for panel in panels
        if not panel.x
    }


def draw_panels(figure: Any, panels: Sequence[Panel], results: "DataFrame") -> None:
    """Draw the panels, two to a row."""
    grid_rows, grid_columns = ceil(len(panels) / 2), min(len(panels), 2)
    height = 3.2
    for place, panel in enumerate(panels, start=1):
        rows = panel.select(results)
        axes = figure.add_subplot(grid_rows, grid_columns, place, title=panel.title)
        axes.locator_params("x", nbins=5)
        if panel.x:
            _curves(axes, rows, panel)
        else:
            _dots(axes, rows, panel)
            height = max(height, 1 + 0.3 * len(rows))
        if panel.reference is not None:
            line = axes.axhline if panel.x else axes.axvline
            line(panel.reference, color="grey", linestyle=":")
    figure.set_size_inches(4 + 3.5 * grid_columns, height * grid_rows)


def _curves(axes: Any, rows: "DataFrame", panel: Panel) -> None:
    """Draw a curve for each name, with its interval as a band."""
    lines = {}
    for name, curve in rows.groupby(panel.by, sort=False):
        x = curve[panel.x].astype(float)
        [lines[name]] = axes.plot(x, curve["value"], panel.style)
        axes.fill_between(x, curve["low"], curve["high"], fc=lines[name].get_color(), alpha=0.15)
    axes.set_xlabel(panel.x)
    axes.legend(lines.values(), lines, title=panel.by, loc="upper left", bbox_to_anchor=(1, 1))


def _dots(axes: Any, rows: "DataFrame", panel: Panel) -> None:
    """Draw each row's value and interval on a line of its own."""
    for place, row in enumerate(rows.itertuples()):
        if row.high < inf:
            axes.plot([row.low, row.high], [place, place], color=COLOURS[0])
            axes.plot(row.value, place, "o", color=COLOURS[0])
        else:
            axes.text(0.02, place, "unknown", transform=axes.get_yaxis_transform(), va="center")
    axes.set_yticks(range(len(rows)), rows[panel.by])
    axes.set_ylim(max(len(rows), 1) - 0.5, -0.5)
