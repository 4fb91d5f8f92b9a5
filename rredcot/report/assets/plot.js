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
