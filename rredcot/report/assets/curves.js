// The learning curves. They share one step axis and one cursor.

// Up to this many measurements are drawn as points, since a line would claim the steps between.
const MAX_SEPARATE_POINTS = 12;

function drawCurve(figure, points, stepRange, chosen) {
  const [plot, caption, stepName] = ["svg", "p", "small"].map((tag) => figure.querySelector(tag));
  const [steps, values, lows, highs] = [0, 1, 2, 3].map((k) => points.map((point) => point[k]));
  const range = extent([...values, ...lows, ...highs]);
  const [left, right] = [axisWidth(range) + 2, plot.clientWidth - 4];
  const [top, bottom] = [8, plot.clientHeight - 17];
  const [x, y] = [scale(stepRange, [left, right]), scale(range, [bottom, top])];
  const xs = steps.map(x);
  const end = { "text-anchor": "end" };
  const dot = svg("circle", { class: "dot", r: 3.5 });

  function separatePoint(value, i) {
    const point = svg("circle", { class: "point", cx: xs[i], cy: y(value), r: 2.5 });
    if (lows[i] === null) return [point];
    const d = `M${xs[i] - 3} ${y(lows[i])}h6m-3 0V${y(highs[i])}m-3 0h6`;
    return [svg("path", { class: "interval", d }), point];
  }

  function lineAndBand() {
    const edge = (bounds) => bounds.map((bound, i) => [xs[i], y(bound ?? values[i])]);
    return [
      svg("polygon", { class: "area", points: [...edge(highs), ...edge(lows).reverse()] }),
      svg("path", { class: "line", d: linePath(xs, values.map(y)) }),
    ];
  }

  plot.replaceChildren(
    rule(left, right, top),
    rule(left, right, bottom),
    label(left - 7, top + 4, format(range[1]), end),
    label(left - 7, bottom + 3, format(range[0]), end),
    label(left, bottom + 14, stepRange[0]),
    label(right, bottom + 14, stepRange[1], end),
    ...(points.length > MAX_SEPARATE_POINTS ? lineAndBand() : values.flatMap(separatePoint)),
    dot,
  );
  if (chosen !== null) plot.append(svg("path", { class: "chosen", d: `M${x(chosen)} ${top - 4}V${bottom + 2}` }));

  return {
    plot,
    stepUnder: (event) => scale([left, right], stepRange)(pointerX(event)),
    mark(step) {
      const i = firstWhere(steps.length - 1, (i) => (steps[i] + steps[i + 1]) / 2 > step);
      const interval = lows[i] === null ? "" : `(${format(lows[i])}–${format(highs[i])})`;
      move(dot, { cx: xs[i], cy: y(values[i]) });
      caption.replaceChildren(html("b", {}, format(values[i])), " ", html("span", { class: "muted" }, interval));
      stepName.textContent = `step ${steps[i]}`;
    },
  };
}

/** Returns a function that marks the step whose traces are listed, or with null none. */
function showCurves(curves, onPickStep) {
  const stepRange = extent(curves.flatMap(({ points }) => points.map(([step]) => step)));
  const figures = curves.map(({ title, name, meaning }) => {
    const explanation = html("dfn", { title: `${meaning} Logged as ${name}.` }, title);
    const caption = html("figcaption", {}, explanation, html("small", { class: "muted" }));
    const plot = svg("svg", { role: "img", "aria-label": `${title} by step` });
    return html("figure", {}, caption, html("p"), plot);
  });
  $("curves").append(...figures);

  let chosen = null;
  // One row at first, which leaves room for a trace on the first screen.
  let showsAll = !$("viewer");
  $("all-curves").onclick = () => {
    showsAll = !showsAll;
    draw();
  };

  function draw() {
    const inRow = getComputedStyle($("curves")).gridTemplateColumns.split(" ").length;
    const shown = showsAll ? curves : curves.slice(0, inRow);
    figures.forEach((figure, i) => (figure.hidden = i >= shown.length));
    $("all-curves").hidden = curves.length <= inRow;
    $("all-curves").textContent = showsAll ? "Show fewer" : `Show all ${curves.length}`;

    const drawn = shown.map(({ points }, i) => drawCurve(figures[i], points, stepRange, chosen));
    const markAll = (step) => drawn.forEach(({ mark }) => mark(step));
    for (const { plot, stepUnder } of drawn) {
      plot.onpointermove = (event) => markAll(stepUnder(event));
      plot.onpointerleave = () => markAll(chosen ?? Infinity);
      plot.onclick = (event) => onPickStep(stepUnder(event));
    }
    markAll(chosen ?? Infinity);
  }
  draw();
  onResize($("curves"), draw);
  return (step) => {
    chosen = step;
    draw();
  };
}
