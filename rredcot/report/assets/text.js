// The reasoning itself: a span for each segment.

/** Text in which blank lines take half the room. Every character stays, so it copies whole. */
function prose(text) {
  const parts = text.split(/(\n{2,})/);
  return parts.map((part, i) => (i % 2 ? html("span", { class: "gap" }, part) : part));
}

function drawText(trace) {
  const fragment = document.createDocumentFragment();
  let block = null;
  const spans = trace.segments.map((text, t) => {
    const kind = text === "" || /^\n+$/.test(text) ? "segment blank" : "segment";
    const span = html("span", { class: kind, "data-t": t, tabindex: t ? -1 : 0 }, ...prose(text));
    block ??= fragment.appendChild(html("div"));
    block.append(span);
    // Many small blocks lay out much faster than one of 25,000 spans.
    if (text.endsWith("\n")) block = null;
    return span;
  });
  $("text").replaceChildren(fragment);

  let active = spans[0];
  const box = (t) => spans[t].getBoundingClientRect();
  const pinned = () => getComputedStyle($("instruments")).position === "sticky";
  const covered = () => (pinned() ? $("instruments").offsetHeight : 0);
  return {
    paint({ numbers, limit }) {
      spans.forEach((span, t) => (span.style.backgroundColor = colour(share(numbers[t], limit))));
    },
    mark(t) {
      // One tab stop for the whole text; the arrow keys move within it.
      active.classList.remove("active");
      active.tabIndex = -1;
      active = spans[t];
      active.classList.add("active");
      active.tabIndex = 0;
    },
    reveal(t) {
      spans[t].focus({ preventScroll: true });
      const { top, bottom } = box(t);
      if (top < covered() || bottom > innerHeight) scrollBy(0, top - covered() - 48);
    },
    inView() {
      const top = covered();
      return [
        firstWhere(spans.length, (t) => box(t).bottom > top),
        firstWhere(spans.length, (t) => box(t).top > innerHeight),
      ];
    },
  };
}
