"""The look that all figures share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from rredcot.analysis.study import Results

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


def where(table: Results, **wanted: Any) -> Results:
    return [row for row in table if all(row.get(key) == value for key, value in wanted.items())]


def column(table: Results, name: str) -> list[Any]:
    return [row[name] for row in table]


def distinct(table: Results, name: str) -> list[Any]:
    return list(dict.fromkeys(column(table, name)))


def band(axes: Any, rows: Results, x: str, **style: Any) -> None:
    """Draw `value` against `x`, with its interval."""
    (line,) = axes.plot(column(rows, x), column(rows, "value"), **style)
    low, high = column(rows, "low"), column(rows, "high")
    axes.fill_between(column(rows, x), low, high, color=line.get_color(), alpha=0.15, linewidth=0)


def dots(axes: Any, rows: Results, labels: Sequence[str]) -> None:
    """Draw each row's `value` and interval on a line of its own."""
    places = range(len(rows))
    axes.hlines(places, column(rows, "low"), column(rows, "high"), color=COLOURS[0])
    axes.plot(column(rows, "value"), places, "o")
    axes.set_yticks(places, labels)
    axes.set_ylim(len(rows) - 0.5, -0.5)
