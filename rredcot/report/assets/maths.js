// Finding the formulas in a text, and typesetting them with Temml.
// One that cannot be drawn whole and safely stays as written.

const MAX_LATEX = 4000;

const ENVIRONMENTS = "align(?:ed)?|array|d?cases|eqnarray|equation|gather(?:ed)?|multline|split|(?:[pbBvV]|small)?matrix";

const repeated = (pattern) => `(?:${pattern}){1,${MAX_LATEX}}`;

function braces(depth) {
  const inner = depth ? `|${braces(depth - 1)}` : "";
  return String.raw`\{(?:[^\\{}]|\\.${inner}){0,${MAX_LATEX}}\}`;
}

// Each body stops at the next opener of its kind, so one that is never closed costs little.
const CANDIDATE = [
  String.raw`\\\((?<inline>${repeated(String.raw`[^\\]|\\[^()]`)})\\\)`,
  String.raw`\\\[(?<display>${repeated(String.raw`[^\\]|\\[^[\]]`)})\\\]`,
  String.raw`\$\$(?<dollars>${repeated(String.raw`[^\\$]|\\.|\$(?!\$)`)})\$\$`,
  String.raw`\$(?<dollar>${repeated(String.raw`[^\\$]|\\.`)})\$`,
  String.raw`(?<box>\\boxed ?${braces(10)})`,
  String.raw`(?<environment>\\begin\{(?<name>(?:${ENVIRONMENTS})\*?)\}` +
    String.raw`${repeated(String.raw`(?!\\(?:begin|end)\{\k<name>\}).`)}\\end\{\k<name>\})`,
  // Escapes and code match too, so that they are passed over.
  /\\[\\$]|```.*?```|(?<!`)`[^`\n]+`(?!`)/.source,
].join("|");

const COMMAND = /\\[a-zA-Z]+(?:\s*\{[^{}]*\})?/g;
const MARKUP = /\\[a-zA-Z]|[\^_]/;
const WORD = /\s[A-Za-z][a-z]{2,}\b|\b(?:an|as|at|by|if|in|is|of|on|or|so|to)\s|[一-鿿]/;
const SENTENCE = /\b[a-z]{2,} [a-z]{2,} [a-z]{2,}|\S[ \t]*\n[ \t]*\n\s*\S/;

/**
 * The formulas of `text` in order, each from `start` to `end` with its delimiters.
 * In "$5 and $10 make $x$" there is one, whose `latex` is "x".
 */
function findFormulas(text) {
  const candidates = new RegExp(CANDIDATE, "gs");
  const restOfLine = /[ \t]*\n?/y;
  const formulas = [];
  let match;
  while ((match = candidates.exec(text))) {
    const { inline, display, dollars, dollar, box, environment } = match.groups;
    const latex = inline ?? display ?? dollars ?? dollar ?? box ?? environment;
    if (latex === undefined) continue;
    const start = match.index;
    let end = candidates.lastIndex;
    const isProse = (dollars || dollar) && SENTENCE.test(latex.replace(COMMAND, "#"));
    if (isProse || (dollar && !isMaths(dollar, text.charAt(start - 1), text.charAt(end)))) {
      candidates.lastIndex = start + (dollars ? 2 : 1); // Its closing sign may open a real formula.
      continue;
    }
    const isDisplayed = Boolean(display ?? dollars ?? environment);
    if (isDisplayed) {
      // A displayed formula ends its line by itself.
      restOfLine.lastIndex = end;
      end += restOfLine.exec(text)[0].length;
    }
    formulas.push({ start, end, latex: latex.trim(), display: isDisplayed });
  }
  return formulas;
}

/** Data sets write an answer such as \frac{1}{2} without delimiters. */
function findInAnswer(answer) {
  const hasDelimiters = /(?<!\\)\$|\\[([]/.test(answer);
  const isBare = !hasDelimiters && MARKUP.test(answer) && !WORD.test(answer.replace(COMMAND, ""));
  return isBare ? [{ start: 0, end: answer.length, latex: answer, display: false }] : findFormulas(answer);
}

/** Tell a formula between single dollar signs from the text between two prices. */
function isMaths(body, before, after) {
  if (/\d/.test(before + after)) return false;
  const isAmount = /^ ?\.?\d/.test(body);
  if (MARKUP.test(body) && !isAmount) return true;
  const isLopsided = /^\s/.test(body) !== /\s$/.test(body);
  const isUnfinished = /(^|[=+\-–*×/([])$/.test(body.trimEnd()) && (isAmount || /\p{L}/u.test(after));
  return !(isLopsided || isUnfinished || body.includes("\n") || WORD.test(body.replace(COMMAND, "#")));
}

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
  return parts.flatMap(({ kind, from, to }) => {
    if (kind !== "thinking" && kind !== "answer") return [];
    const shifted = (formula) => ({ ...formula, start: from + formula.start, end: from + formula.end });
    return findFormulas(text.slice(from, to)).map(shifted);
  });
}

/** A formula both drawn, over `backdrop`, and as its `source`. The style shows one of the two. */
function formulaElement({ start, display, maths }, source, backdrop = []) {
  const kind = display ? "drawn display" : "drawn";
  // A browser would make a tab stop of each one that scrolls.
  const drawn = html("span", { class: kind, tabindex: -1 }, ...backdrop, html("span", { class: "ink" }, maths));
  const element = sourceElement(start, source);
  element.prepend(drawn);
  return element;
}

const sourceElement = (start, source) =>
  html("span", { class: "formula", "data-at": start }, html("span", { class: "source" }, ...source));

/** The problem, the answer, the solution or the prefix. */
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

/** The start of `whole` for a single line, with its formulas drawn. */
function oneLine(whole) {
  const text = whole.slice(0, 600);
  const line = html("span");
  let done = 0;
  for (const { start, end, latex, display } of findFormulas(text)) {
    line.append(text.slice(done, start), typeset({ latex, display: false }) ?? text.slice(start, end), display ? " " : "");
    done = end;
  }
  line.append(text.slice(done));
  return line;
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
  const scope = ["#problem", "#answer", "#solution", ".prefix", ".completion"].find((each) => formula.closest(each));
  for (const twin of $("trace").querySelectorAll(`${scope} .formula[data-at="${formula.dataset.at}"]`)) {
    twin.classList.toggle("raw");
  }
}
