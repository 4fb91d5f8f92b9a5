// Finding the search box's text in the traces, and highlighting it in the open one.

const MAX_HIGHLIGHTS = 1000;

/** The search box's text, to be found as written but in any case. Null if it is empty. */
function searchPattern() {
  const query = $("search").value.trim();
  return query ? new RegExp(query.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&"), "giu") : null;
}

const mentions = ({ id, problem, answer, solution, text }, pattern) =>
  !pattern || [id, problem, answer, solution, text].some((part) => part.search(pattern) >= 0);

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
  const hidden = parent.closest(".completion") ? covered : 0;
  if (place().top < hidden || place().bottom > innerHeight) scrollBy(0, place().top - hidden - 48);
}

function searchInTrace() {
  let matches = [];
  let current = -1;
  return {
    refresh() {
      const pattern = $("trace").hidden ? null : searchPattern();
      const parts = [$("facts").lastChild, $("problem"), $("answer"), $("solution")];
      const columns = [...$("columns").querySelectorAll(".completion")];
      const find = (element) => (pattern ? matchesIn(element, pattern) : []);
      const [inColumn = [], inOtherColumn = []] = columns.map(find);
      [matches, current] = [[...parts.flatMap(find), ...inColumn], -1];
      highlight("match", [...matches, ...inOtherColumn]);
      highlight("current-match", []);
      const count = matches.length + (matches.length < MAX_HIGHLIGHTS ? "" : "+");
      $("matches").hidden = !pattern;
      $("matches").textContent = `${count} ${count === "1" ? "match" : "matches"} here. Enter goes to the next.`;
    },
    next(covered) {
      if (!matches.length) return;
      current = (current + 1) % matches.length;
      highlight("current-match", [matches[current]]);
      revealMatch(matches[current], covered);
      $("matches").textContent = `Match ${current + 1} of ${matches.length}`;
    },
  };
}
