// The learning curves. They share one step axis and one cursor.

function drawCurve(figure, points, stepRange) {
  const [plot, caption] = [figure.querySelector("svg"), figure.querySelector("p")];
  const [steps, values, lows, highs] = [0, 1, 2, 3].map((k) => points.map((point) => point[k]));
  const range = extent([...values, ...lows, ...highs]);
  const [left, right] = [axisWidth(range), plot.clientWidth - 4];
  const [top, bottom] = [8, plot.clientHeight - 17];
  const [x, y] = [scale(stepRange, [left, right]), scale(range, [bottom, top])];
  const xs = steps.map(x);
  const end = { "text-anchor": "end" };
  const dot = svg("circle", { class: "dot", r: 3.5 });

  const edge = (bounds) => bounds.map((bound, i) => [xs[i], y(bound ?? values[i])]);
  plot.replaceChildren(
    rule(left, right, top),
    rule(left, right, bottom),
    label(left - 5, top + 4, format(range[1]), end),
    label(left - 5, bottom + 3, format(range[0]), end),
    label(left, bottom + 14, stepRange[0]),
    label(right, bottom + 14, stepRange[1], end),
    svg("polygon", { class: "area", points: [...edge(highs), ...edge(lows).reverse()] }),
    svg("path", { class: "line", d: linePath(xs, values.map(y)) }),
    dot,
  );

  return {
    plot,
    stepUnder: (event) => scale([left, right], stepRange)(pointerX(event)),
    mark(step) {
      const i = firstWhere(steps.length - 1, (i) => (steps[i] + steps[i + 1]) / 2 > step);
      const interval = lows[i] === null ? "" : ` · ${format(lows[i])}–${format(highs[i])}`;
      move(dot, { cx: xs[i], cy: y(values[i]) });
      caption.replaceChildren(
        html("b", {}, format(values[i])),
        html("span", { class: "muted" }, ` step ${steps[i]}${interval}`),
      );
    },
  };
}

function showCurves(curves, onPickStep) {
  const stepRange = extent(curves.flatMap(({ points }) => points.map(([step]) => step)));
  const figures = curves.map(({ title, name }) => {
    const caption = html("figcaption", { class: "clipped", title: name }, title);
    const plot = svg("svg", { role: "img", "aria-label": `${title} by step` });
    return html("figure", {}, caption, html("p", { class: "clipped" }), plot);
  });
  $("curves").append(...figures);

  function draw() {
    const drawn = curves.map(({ points }, i) => drawCurve(figures[i], points, stepRange));
    const markAll = (step) => drawn.forEach(({ mark }) => mark(step));
    for (const { plot, stepUnder } of drawn) {
      plot.onpointermove = (event) => markAll(stepUnder(event));
      plot.onpointerleave = () => markAll(Infinity);
      plot.onclick = (event) => onPickStep(stepUnder(event));
    }
    markAll(Infinity);
  }
  draw();
  onResize($("curves"), draw);
}
