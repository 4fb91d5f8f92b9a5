// Typesetting formulas with Temml. One that cannot be drawn whole and safely stays as written.

const MAX_DEPTH = 50;

const REFUSED_COMMANDS = [
  // Macros can expand without bound.
  /\\([gex]?def|(future)?let|(new|renew|provide)command)(?![a-zA-Z])/,
  // Temml builds the argument of these twice, so nesting them takes exponential time.
  /\\(cancelto|equilibrium(Left|Right)|[a-z]*lap)(?![a-zA-Z])/,
  // These can hide or disguise what was written.
  /\\(char|m?kern|[hm]skip|raise(box)?|lower|rule|smash)(?![a-zA-Z])/,
];
// An id, as \label gives, could take the place of one of the page's own.
const REFUSED_OUTPUT = "a, img, mphantom, [id], [href], [mathcolor], [mathbackground], [style*=color]";

const REWRITES = [
  [/(?<!\\)%/g, "\\%"], // Models mean per cent, not a comment.
  [/\\hspace\*?\s*\{[^{}]*\}/g, "\\quad "],
  // Temml lacks these environments, or gives them equation numbers that the text never had.
  [/\\(begin|end)\{(align|split)\*?\}/g, "\\$1{aligned}"],
  [/\\(begin|end)\{(equation|gather|multline)\*?\}/g, "\\$1{gathered}"],
  [/\\begin\{eqnarray\*?\}/g, "\\begin{array}{rcl}"],
  [/\\end\{eqnarray\*?\}/g, "\\end{array}"],
  [/\\(nonumber|notag)\b/g, " "],
];

const depthOf = (element) => 1 + Math.max(0, ...[...element.children].map(depthOf));

/** The formula's `<math>` element, or null. Temml builds elements, so no markup is ever parsed. */
function typeset({ latex, display }) {
  if (latex.length > MAX_LATEX || REFUSED_COMMANDS.some((command) => command.test(latex))) return null;
  let source = REWRITES.reduce((text, rewrite) => text.replace(...rewrite), latex);
  if (source.includes("\\\\") && !/\\(begin|substack)/.test(source)) {
    const name = source.includes("&") ? "aligned" : "gathered";
    source = `\\begin{${name}}${source}\\end{${name}}`;
  }
  const maths = document.createElementNS("http://www.w3.org/1998/Math/MathML", "math");
  maths.setAttribute("displaystyle", display);
  try {
    temml.render(source, maths, { displayMode: display, throwOnError: true, maxSize: [10, 100] });
    if (depthOf(maths) > MAX_DEPTH) return null;
  } catch {
    return null;
  }
  return maths.textContent.trim() && !maths.querySelector(REFUSED_OUTPUT) ? maths : null;
}

/** The formulas that can be drawn in one of a trace's texts, each with its `maths`. */
function formulasIn(trace, part) {
  let found;
  if (part === "answer") found = findInAnswer(trace.answer);
  else if (part === "text" && trace.parts.length) found = findInTurns(trace);
  else found = findFormulas(trace[part]);
  return found.map((formula) => ({ ...formula, maths: typeset(formula) })).filter(({ maths }) => maths);
}

/** With tools, calls and replies are not typeset, and no formula runs from one turn into the next. */
function findInTurns({ text, parts }) {
  return parts.flatMap(([kind, to], i) => {
    if (kind !== "thinking" && kind !== "answer") return [];
    const from = i ? parts[i - 1][1] : 0;
    const shifted = (formula) => ({ ...formula, start: from + formula.start, end: from + formula.end });
    return findFormulas(text.slice(from, to)).map(shifted);
  });
}

/** A formula both drawn, over `backdrop`, and as its `source`. The style shows one of the two. */
function formulaElement({ start, display, maths }, source, backdrop = []) {
  const kind = display ? "drawn display" : "drawn";
  const drawn = html("span", { class: kind }, ...backdrop, html("span", { class: "ink" }, maths));
  const element = sourceElement(start, source);
  element.prepend(drawn);
  return element;
}

const sourceElement = (start, source) =>
  html("span", { class: "formula", "data-at": start }, html("span", { class: "source" }, ...source));

/** The problem, the answer or the solution. */
function withMaths(trace, part) {
  const nodes = [];
  let done = 0;
  for (const formula of formulasIn(trace, part)) {
    const { start, end } = formula;
    nodes.push(trace[part].slice(done, start), formulaElement(formula, [trace[part].slice(start, end)]));
    done = end;
  }
  return [...nodes, trace[part].slice(done)].filter(Boolean);
}

/** Whether `element` is outside the hidden form of a formula. It needs no layout to tell. */
const isShown = (element) => !element.closest(element.closest(".raw") ? ".drawn" : ".source");

function toggleAllSource() {
  const raw = $("trace").classList.toggle("raw");
  $("latex").setAttribute("aria-pressed", raw);
  for (const formula of $("trace").querySelectorAll(".formula.raw")) formula.classList.remove("raw");
}

/** A click turns one formula over, in both columns so that their lines stay level. */
function toggleSource(event) {
  const formula = event.target.closest(".formula");
  if (!formula || $("trace").matches(".raw") || !getSelection().isCollapsed) return;
  const scope = formula.closest("#columns, #problem, #answer, #solution");
  for (const twin of scope.querySelectorAll(`.formula[data-at="${formula.dataset.at}"]`)) {
    twin.classList.toggle("raw");
  }
}
