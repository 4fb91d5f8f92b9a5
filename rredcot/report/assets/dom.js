// Building elements and writing numbers. Strings only ever enter the page as text nodes.

const $ = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const move = (element, attributes) => fill(element, attributes, []);

function format(value) {
  if (value === null) return "–";
  const size = Math.abs(value);
  let text = String(Number(size.toPrecision(3)));
  if (size >= 1000) text = Math.round(size).toLocaleString("en");
  if (size >= 1e7 || (size > 0 && size < 1e-3)) text = size.toExponential(1);
  return (value < 0 ? "−" : "") + text;
}

const signed = (value) => (value > 0 ? "+" : "") + format(value);

const signedNumber = (value) =>
  html("b", { class: value > 0 ? "up" : value < 0 ? "down" : "" }, signed(value));

const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

const fact = (name, value) => html("span", {}, name, " ", value);

function excerpt(text, limit) {
  const letters = [...text.slice(0, 8 * limit).trim().replace(/\s+/g, " ")];
  return letters.slice(0, limit).join("") + (letters.length > limit ? "…" : "");
}

const verdict = (trace) => (trace.correct === null ? "" : trace.correct ? "right" : "wrong");

function verdictMark(trace) {
  const text = { right: "✓ Right", wrong: "✗ Wrong" }[verdict(trace)] ?? "Ungraded";
  return html("span", { class: verdict(trace) }, text);
}

/**
 * How far `frame` must scroll to show the rectangle `box`, as [x, y].
 * Not scrollIntoView, which would also scroll the page, and W&B's page around it.
 */
function offsetOutside(box, frame) {
  const edges = frame.getBoundingClientRect();
  const beyond = (from, to) => Math.min(box[from] - edges[from], Math.max(0, box[to] - edges[to]));
  return [beyond("left", "right"), beyond("top", "bottom")];
}

/** The first index below `count` that passes `test`, which must stay true from there on. */
function firstWhere(count, test) {
  let [low, high] = [0, count];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (test(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}
