// Building elements and plots, and writing numbers. Strings only ever enter the page as text nodes.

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

const verdict = (trace) => (trace.correct === null ? "" : trace.correct ? "right" : "wrong");

function verdictMark(trace) {
  return html("b", {}, { right: "✓ Right", wrong: "✗ Wrong" }[verdict(trace)] ?? "Ungraded");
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

// What the chart and the learning curves share.

function extent(numbers) {
  const known = numbers.filter((value) => value !== null);
  if (!known.length) return [null, null];
  return [known.reduce((a, b) => Math.min(a, b)), known.reduce((a, b) => Math.max(a, b))];
}

/** A linear map from one range to another. A range of one value lands in the middle. */
function scale([low, high], [from, to]) {
  return (value) => from + (to - from) * (high > low ? (value - low) / (high - low) : 0.5);
}

/** Path data through the points, with a gap at each null. A lone point shows as a dot. */
function linePath(xs, ys) {
  const point = (i) => `${xs[i].toFixed(1)} ${ys[i].toFixed(1)}`;
  const startsRun = (i) => i === 0 || ys[i - 1] === null;
  const command = (i) => (startsRun(i) ? `M${point(i)}h0` : `L${point(i)}`);
  return ys.map((y, i) => (y === null ? "" : command(i))).join("");
}

const label = (x, y, text, attributes = {}) => svg("text", { x, y, ...attributes }, text);

const withTooltip = (element, tooltip) => svg("g", {}, svg("title", {}, tooltip), element);

/** Room for the widest of an axis's labels. */
const axisWidth = (numbers) => 8 + 6.4 * Math.max(...numbers.map((value) => format(value).length));

const rule = (x1, x2, y) => svg("line", { class: "rule", x1, x2, y1: y, y2: y });

const pointerX = (event) => event.clientX - event.currentTarget.getBoundingClientRect().left;

/** Call `draw` whenever `element` gets a new width, since plots are drawn in pixels. */
function onResize(element, draw) {
  let width = 0;
  new ResizeObserver(() => {
    if (element.clientWidth && element.clientWidth !== width) requestAnimationFrame(draw);
    width = element.clientWidth;
  }).observe(element);
}

// Marking the boxes that hold more than they show.

const SCROLLING = ".drawn, #problem, #solution";

function markOverflow(boxes) {
  // All are measured before any changes, so that thousands of formulas cost one layout.
  const hasMore = boxes.map((box) =>
    box.matches(".drawn")
      ? box.scrollWidth - box.clientWidth - box.scrollLeft > 2
      : box.scrollHeight - box.clientHeight - box.scrollTop > 2,
  );
  boxes.forEach((box, i) => {
    box.classList.toggle(box.matches(".drawn") ? "more-right" : "more-below", hasMore[i]);
  });
}

// A box's scroll events do not bubble.
addEventListener("scroll", ({ target }) => target.matches?.(SCROLLING) && markOverflow([target]), {
  capture: true,
});
