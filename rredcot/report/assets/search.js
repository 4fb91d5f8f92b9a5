// Finding the search box's text in the traces, and highlighting it in the open one.

const MAX_HIGHLIGHTS = 1000;

/** The search box's text, to be found in any case and however its words and signs are spaced. Null if it is empty. */
function searchPattern() {
  const words = $("search").value.match(/[\p{L}\p{N}]+|\S/gu);
  const escape = (word) => word.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
  return words && new RegExp(words.map(escape).join("\\s*"), "giu");
}

const mentions = ({ id, problem, answer, solution, prefix, text }, pattern) =>
  !pattern || [id, problem, answer, solution, prefix, text].some((part) => part.search(pattern) >= 0);

/** The text nodes that together read as the record does: a formula's source, not its drawing. */
function sourceNodes(element) {
  const accept = (node) => {
    if (node.nodeType === Node.TEXT_NODE) return NodeFilter.FILTER_ACCEPT;
    return node.matches(".drawn, .label") ? NodeFilter.FILTER_REJECT : NodeFilter.FILTER_SKIP;
  };
  const walker = document.createTreeWalker(element, NodeFilter.SHOW_ALL, accept);
  const nodes = [];
  while (walker.nextNode()) nodes.push(walker.currentNode);
  return nodes;
}

/** Each match as a `range`, which may span several segments, with the `formulas` that it touches. */
function matchesIn(element, pattern) {
  const nodes = sourceNodes(element);
  const starts = [0];
  for (const node of nodes) starts.push(starts.at(-1) + node.length);
  const text = nodes.map((node) => node.data).join("");
  return [...text.matchAll(pattern)].slice(0, MAX_HIGHLIGHTS).map((match) => {
    const [from, to] = [match.index, match.index + match[0].length];
    const [first, last] = overlapping(starts, from, to);
    const range = new Range();
    range.setStart(nodes[first], from - starts[first]);
    range.setEnd(nodes[last], to - starts[last]);
    const formulas = nodes.slice(first, last + 1).map((node) => node.parentNode.closest(".formula"));
    return { range, formulas: formulas.filter(Boolean) };
  });
}

/** A drawn formula has none of its source's text, so it is framed whole. */
function highlight(name, matches) {
  CSS.highlights?.set(name, new Highlight(...matches.map(({ range }) => range)));
  for (const formula of $("trace").querySelectorAll(`.${name}`)) formula.classList.remove(name);
  for (const formula of matches.flatMap(({ formulas }) => formulas)) formula.classList.add(name);
}

/** `covered` is how much of the window's top the pinned chart hides. */
function revealMatch({ range, formulas }, covered) {
  const place = () => (formulas[0] ?? range).getBoundingClientRect();
  const parent = range.startContainer.parentNode;
  const box = parent.closest("#problem, #solution");
  // To the box's top, since "more" may cover its last line.
  box?.scrollBy(0, place().top - box.getBoundingClientRect().top - 24);
  const hidden = parent.closest(".column") ? covered : 0;
  if (place().top < hidden || place().bottom > innerHeight) scrollBy(0, place().top - hidden - 48);
}

function searchInTrace() {
  let matches = [];
  let current = null;
  return {
    refresh() {
      const pattern = searchPattern();
      const find = (element) => (pattern && !$("trace").hidden ? matchesIn(element, pattern) : []);
      const inColumn = (column) => [...column.querySelectorAll(".prefix, .completion")].flatMap(find);
      const [inFirst = [], inSecond = []] = [...$("columns").children].map(inColumn);
      matches = [...["id", "problem", "answer", "solution"].map($).flatMap(find), ...inFirst];
      current = null;
      highlight("match", [...matches, ...inSecond]);
      highlight("current-match", []);
      const count = matches.length + (matches.length < MAX_HIGHLIGHTS ? "" : "+");
      const status = `${count} ${count === "1" ? "match" : "matches"} in this trace. Enter goes to the next.`;
      $("matches").hidden = !pattern;
      $("matches").textContent = matches.length ? status : "No matches";
    },
    /** Go to the next match, or with `by` at −1 to the one before. */
    step(by, covered) {
      if (!matches.length) return;
      current ??= by > 0 ? -1 : 0;
      current = (current + by + matches.length) % matches.length;
      highlight("current-match", [matches[current]]);
      revealMatch(matches[current], covered);
      $("matches").textContent = `Match ${current + 1} of ${matches.length}. Shift+Enter goes back.`;
    },
  };
}
