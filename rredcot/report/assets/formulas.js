// Finding the formulas in a text, in time linear in its length.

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
