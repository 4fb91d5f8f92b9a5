"""One trace and its credit, in a screenful of terminal."""

from itertools import accumulate, pairwise

from rich.console import Console
from rich.table import Table
from rich.text import Text

from rredcot.report.traces import CreditRecord, Series, ShownTrace

MAX_SEGMENTS = 12

_POSITIVE, _NEGATIVE = "dodger_blue1", "dark_orange"
_VERDICTS = {True: "✓ right", False: "✗ wrong", None: "ungraded"}
_LEVELS = "▁▂▃▄▅▆▇█"
_BAR_CELLS = 4
_FLAG = "⚑"
_MAX_FLAGGED = 4
_REPLY = " ⇒ "
_KEY = (
    "δ is the estimator's score for a segment, the sum of its terms. Training makes a segment "
    "more likely if its advantage is positive. report.html has the whole key."
)


def print_trace(record: CreditRecord, console: Console | None = None) -> None:
    """Print a credit record. Of a long trace, only the segments that matter most are shown."""
    console = console or Console()
    trace = ShownTrace.of(record)
    # Every string goes in as Text, which rich never reads as markup.
    console.print(Text(_line(trace.id, 80), style="bold"))
    console.print(_facts(trace))
    console.print(_summary(trace))
    if trace.segments:
        console.print(_segments(trace, with_terms=console.width >= 100))
        console.print(Text(_KEY, style="dim"))


def _facts(trace: ShownTrace) -> Text:
    advantage = f"rollout advantage {_signed(trace.advantage)}"
    if trace.step is None and trace.reward is None and trace.advantage == 1:
        advantage += " (assumed)"  # Outside training there is no group to compare with.
    facts = [_VERDICTS[trace.correct], advantage, f"estimator {trace.estimator}"]
    if trace.reward is not None:
        facts.insert(1, f"reward {trace.reward:.3g}")
    if trace.step is not None:
        facts.insert(0, f"training step {trace.step}")
    return Text(" · ".join(facts))


def _summary(trace: ShownTrace) -> Table:
    rows = [("problem", _line(trace.problem, 240)), ("reference answer", _line(trace.answer, 80))]
    if label := _label(trace):
        rows.append(("label", label))
    if trace.parts:
        replies = sum(kind == "observation" for kind, _ in trace.parts)
        rows.append(("tools", f"replied {replies} times; each reply follows a {_REPLY.strip()}"))
    if trace.tail.strip():
        rows.append(("ends with", _line_end(trace.tail, 80)))
    rows += [(f"{term} value", _sparkline(values)) for term, values in trace.values.items()]
    if trace.uniform_because:
        rows.append(("as in GRPO", f"because {trace.uniform_because}"))
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def _label(trace: ShownTrace) -> str:
    if trace.first_error == -1:
        return "sound: no step is wrong"
    if trace.first_error is None and not trace.error_span:
        return ""
    places = []
    if wrong := _in_error(trace):
        first, last = wrong[0] + 1, wrong[-1] + 1
        places.append(f"segment {first}" if first == last else f"segments {first}–{last}")
    if trace.error_span and trace.error_span[1] > trace.boundaries[-1]:
        places.append("after the thinking")
    step = "" if trace.first_error is None else f" in step {trace.first_error + 1}"
    return f"{_FLAG} first error{step}" + (f" ({' and '.join(places)})" if places else "")


def _in_error(trace: ShownTrace) -> list[int]:
    """Return the segments that overlap the labelled first error."""
    start, end = trace.error_span or (0, 0)
    return [t for t, (a, b) in enumerate(pairwise(trace.boundaries)) if a < end and b > start]


def _segments(trace: ShownTrace, *, with_terms: bool) -> Table:
    shown = trace.terms if with_terms and len(trace.terms) > 1 else {}
    columns = {f"{name}\nterm": term for name, term in shown.items()}
    columns |= {"δ": trace.delta, "segment\nadvantage": trace.segment_advantages}
    table = Table(box=None, header_style="dim", pad_edge=False, expand=True)
    for name in ("#", *columns):
        table.add_column(Text(name), justify="right", no_wrap=True)
    table.add_column(width=2 * _BAR_CELLS + 1, no_wrap=True)
    table.add_column("segment", ratio=1, no_wrap=not trace.parts, overflow="ellipsis")

    largest = max(abs(value or 0) for value in trace.segment_advantages)
    wrong, previous, texts = _in_error(trace), -1, _segment_texts(trace)
    for t in [*_segments_to_show(trace, wrong[:_MAX_FLAGGED]), len(trace.segments)]:
        if skipped := t - previous - 1:
            table.add_row(*[""] * (len(columns) + 2), f"⋮ {skipped} more", style="dim")
        if t < len(trace.segments):
            numbers = [column[t] for column in columns.values()]
            bar = _bar((trace.segment_advantages[t] or 0) / (largest or 1))
            name = f"{_FLAG} {t + 1}" if t in wrong else str(t + 1)
            table.add_row(name, *map(_signed, numbers), bar, texts[t])
        previous = t
    return table


def _segment_texts(trace: ShownTrace) -> list[Text]:
    """Return each segment as one line. A tool's reply ends its call's segment, and is dim."""
    ends = accumulate(len(text) for _, text in trace.parts)
    replies = {
        end: text
        for (kind, text), end in zip(trace.parts, ends, strict=True)
        if kind == "observation"
    }
    texts = []
    for segment, end in zip(trace.segments, accumulate(map(len, trace.segments)), strict=True):
        reply = replies.get(end, "")
        own = Text(_line(segment.removesuffix(reply), 120 if trace.parts else 300))
        texts.append(own.append(_REPLY + _line(reply, 80), "dim") if reply else own)
    return texts


def _segments_to_show(trace: ShownTrace, always: list[int]) -> list[int]:
    """Return the segments in `always` and those with the largest credit, in order."""
    # Under uniform credit the advantages only repeat the segments' lengths.
    weights = trace.delta if trace.uniform_because else trace.segment_advantages
    ranked = sorted(range(len(weights)), key=lambda t: (t not in always, -abs(weights[t] or 0)))
    return sorted(ranked[:MAX_SEGMENTS])


def _bar(share: float) -> Text:
    """A bar to the left or right of an axis, so that the sign shows without colour."""
    bar = "■" * round(abs(share) * _BAR_CELLS)
    left, right = (bar, "") if share < 0 else ("", bar)
    return Text.assemble((left.rjust(_BAR_CELLS), _NEGATIVE), ("│", "dim"), (right, _POSITIVE))


def _sparkline(values: Series, width: int = 40) -> str:
    known = [value for value in values if value is not None]
    if not known:
        return "–"
    low, span = min(known), max(known) - min(known) or 1
    if len(values) > width:
        values = [values[round(i * (len(values) - 1) / (width - 1))] for i in range(width)]
    top = len(_LEVELS) - 1
    marks = (" " if v is None else _LEVELS[round((v - low) / span * top)] for v in values)
    return f"{''.join(marks)}  {known[0]:.4g} → {known[-1]:.4g}"


def _signed(value: float | None) -> str:
    return "–" if value is None else f"{value:+z.3f}"


def _line(text: str, limit: int = 300) -> str:
    line = " ".join(text.split())
    return line if len(line) <= limit else line[: limit - 1] + "…"


def _line_end(text: str, limit: int) -> str:
    line = " ".join(text.split())
    return line if len(line) <= limit else "…" + line[1 - limit :]
