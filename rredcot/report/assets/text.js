// The completion. A segment is one span, or several where formulas cut it.

/** Text in which blank lines take half the room. Every character stays, so it copies whole. */
function prose(text, from, to) {
  const atLineStart = text[from - 1] === "\n";
  const parts = text.slice(from, to).split(atLineStart ? /((?<=^|\n)\n+)/ : /((?<=\n)\n+)/);
  return parts
    .map((part, i) => (i % 2 ? html("span", { class: "gap" }, part) : part))
    .filter(Boolean);
}

const PART_NAMES = { action: "call", unanswered: "call, never answered", thinking: "thinking", answer: "answer" };

function partHeading({ kind, turn, advantage }) {
  if (kind === "observation") return html("h3", { class: "label" }, "Reply, not trained on");
  const number = html("span", { class: "as-written" }, "token advantage ", signedNumber(advantage));
  return html("h3", { class: "label" }, `Turn ${turn} · ${PART_NAMES[kind] ?? kind} `, number);
}

const ONLY_DELIMITERS = /^(\s|\\[[\]]|\$\$|\\(begin|end)\{[^}]*\}(\{[lcr|]*\})?)*$/;

/**
 * Write the thinking into `thinking` and the rest into `tail`. Returns the spans of each segment,
 * and last those of the tail. The layout does not depend on the cuts, so two columns stay level.
 */
function writeCompletion(version, thinking, tail) {
  const { text, count } = version;
  const cuts = [...version.cuts.slice(0, count + 1), text.length];
  const segments = cuts.slice(1, -1).map((end, t) => text.slice(cuts[t], end));
  const spans = cuts.slice(1).map(() => []);
  const formulas = formulasIn(version, "text");

  function span(t, ...children) {
    const attributes = { class: t < count ? "shaded segment" : "shaded", "data-t": t, tabindex: -1 };
    spans[t].push(html("span", attributes, ...children));
    return spans[t].at(-1);
  }

  /** `[t, from, to]` for each segment's part of a stretch. An empty segment goes with what follows. */
  function parts(from, to) {
    const found = [];
    let t = firstWhere(count, (t) => cuts[t + 1] > from || cuts[t] >= from);
    for (; t <= count && cuts[t] < to; t++) {
      found.push([t, Math.max(from, cuts[t]), Math.min(to, cuts[t + 1])]);
    }
    return found;
  }

  function written([t, from, to]) {
    const element = span(t, ...prose(text, from, to));
    if (segments[t] === "") element.classList.add("blank");
    else if (/^\n+$/.test(segments[t] ?? "")) {
      element.classList.add(text[from - 1] === "\n" ? "blank-line" : "line-end");
    }
    return element;
  }

  /** The segments as tiles behind a formula: a band for each line of its source. */
  function backdrop({ start, end, display }) {
    const source = text.slice(start, end);
    let from = start;
    const bands = (display ? source.split(/(?<=\n)/) : [source]).map((line) => {
      const tiles = parts(from, (from += line.length)).map(([t, a, b]) =>
        move(span(t), { style: `flex-grow: ${Math.max(1, b - a)}` }),
      );
      return html("span", { class: ONLY_DELIMITERS.test(line) ? "thin" : "" }, ...tiles);
    });
    return html("span", { class: "tiles" }, ...bands);
  }

  /** With tools, each turn's thinking, its call and the reply stand in a labelled box. */
  function write(target, from, to) {
    if (!version.parts.length) return target.replaceChildren(lines(from, to));
    const boxes = version.parts.flatMap((part) => {
      const [start, end] = [Math.max(from, part.from), Math.min(to, part.to)];
      // A reply has its box even if it is empty.
      const isEmptyReply = part.kind === "observation" && target === thinking && part.from === part.to;
      if (start >= end && !isEmptyReply) return [];
      const attributes = { class: "part", "data-kind": part.kind, "data-from": part.from };
      return html("div", attributes, partHeading(part), lines(start, end));
    });
    target.replaceChildren(...boxes);
  }

  function lines(from, to) {
    const fragment = document.createDocumentFragment();
    let block = null;
    function add(element, end) {
      (block ??= fragment.appendChild(html("div"))).append(element);
      // Many small blocks lay out much faster than one of 25,000 spans.
      if (text[end - 1] === "\n") block = null;
    }
    const addText = (a, b) => a < b && parts(a, b).forEach((part) => add(written(part), part[2]));

    let done = from;
    for (const formula of formulas.filter(({ start, end }) => start < to && end > from)) {
      const [start, end] = [Math.max(from, formula.start), Math.min(to, formula.end)];
      addText(done, start);
      const source = parts(start, end).map(written);
      // One that runs on into the tail, as a displayed \boxed does, is drawn there.
      if (end < formula.end) add(sourceElement(formula.start, source), end);
      else add(formulaElement(formula, source, [backdrop(formula)]), end);
      done = end;
    }
    addText(done, to);
    return fragment;
  }

  write(thinking, 0, cuts[count]);
  write(tail, cuts[count], text.length);
  // Empty segments at the very end have nothing to go with.
  const last = () => thinking.lastChild ?? thinking.appendChild(html("div"));
  segments.forEach((_, t) => spans[t].length || last().append(written([t, cuts[t], cuts[t]])));
  return spans;
}

/** `covered()` is how much of the window's top the pinned chart hides. */
function drawText(version, thinking, tail, covered) {
  const spans = writeCompletion(version, thinking, tail);
  const count = version.cuts.length - 1; // With the tail.
  const between = (range) => (range ? spans.slice(range[0], range[1] + 1).flat() : []);
  const head = (t) => spans[t].find(isShown);
  const top = (t) => head(t).getBoundingClientRect().top;
  const bottom = (t) => spans[t].findLast(isShown).getBoundingClientRect().bottom;

  const wrong = between(errorSegments(version));
  for (const element of wrong) element.classList.add("in-error");
  const flag = html("span", { class: "flag in-margin", role: "img", "aria-label": "First error" });
  if (wrong.length) thinking.after(flag);

  let active = [];
  let stops = [];
  // One tab stop for the whole text, as only one form of a formula shows. The arrows move within it.
  function stopAt(t) {
    for (const element of stops) element.tabIndex = -1;
    const [first] = spans[t];
    const formula = first.closest(".formula");
    const tile = spans[t].find((element) => element.closest(".tiles"));
    stops = formula && tile ? [first, tile] : [first];
    for (const element of stops) element.tabIndex = 0;
  }
  if (count) stopAt(0);

  const focus = (t) => head(t).focus({ preventScroll: true });

  return {
    paint({ numbers, limit }) {
      spans.forEach((elements, t) => {
        const shade = colour(share(numbers[t], limit));
        for (const element of elements) element.style.backgroundColor = shade;
      });
    },
    placeFlag() {
      const [line] = wrong.find(isShown)?.getClientRects() ?? [];
      if (line) flag.style.top = `${line.top - flag.parentNode.getBoundingClientRect().top}px`;
    },
    mark(range) {
      for (const element of active) element.classList.remove("active");
      active = between(range);
      for (const element of active) element.classList.add("active");
      if (range) stopAt(range[0]);
    },
    /** Bring segment `t` into view, or just its `part` of an episode. */
    reveal(t, part) {
      focus(t);
      const box = part && thinking.parentNode.querySelector(`[data-from="${part.from}"][data-kind="${part.kind}"]`);
      const place = box?.getBoundingClientRect() ?? { top: top(t), bottom: bottom(t) };
      if (place.top < covered() || place.bottom > innerHeight) scrollBy(0, place.top - covered() - 48);
    },
    focus,
    startsInView: (t) => top(t) >= covered(),
    /** The first segment that shows, and the one after the last. */
    inView() {
      const hidden = covered();
      return [
        firstWhere(count, (t) => bottom(t) > hidden),
        firstWhere(count, (t) => top(t) > innerHeight),
      ];
    },
  };
}
