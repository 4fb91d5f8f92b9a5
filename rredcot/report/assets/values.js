// The plot above the text: a lane for each value curve, then the credit, over the tokens.
// The terms differ in size several times over, so each has its own axis.

function drawValues(trace, shade) {
  const plot = $("values");
  const width = plot.clientWidth;
  const ticks = [-shade.limit, ...Object.values(trace.values).flatMap(extent)];
  const [left, right] = [axisWidth(ticks), width - 4];
  const [laneHeight, heading] = [width < 500 || innerHeight < 760 ? 48 : 62, 20];
  const tokens = trace.boundaries.at(-1);
  const xs = trace.boundaries.map(scale([0, tokens], [left, right]));
  const end = { "text-anchor": "end" };
  let height = 0;

  function lane(name, range) {
    const [top, bottom] = [height + heading, height + laneHeight - 4];
    plot.append(label(left, height + 13, name, { class: "name" }));
    plot.append(label(left - 7, top + 6, format(range[1]), end));
    plot.append(label(left - 7, bottom + 1, format(range[0]), end));
    height += laneHeight;
    return { y: scale(range, [bottom, top]), bottom };
  }

  function valueLane([name, values]) {
    const { y, bottom } = lane(`${name} value`, extent(values));
    const ys = values.map((value) => (value === null ? null : y(value)));
    const d = linePath(xs, ys);
    if (!ys.includes(null)) plot.append(svg("path", { class: "area", d: `${d}V${bottom}H${left}Z` }));
    plot.append(rule(left, right, bottom), svg("path", { class: "line", d }));
    return { ys, dot: svg("circle", { class: "dot", r: 0 }) };
  }

  function creditLane({ name, numbers, limit }) {
    const { y } = lane(name, [-limit, limit]);
    const bars = { up: "", down: "" };
    numbers.forEach((value, t) => {
      const gap = xs[t + 1] - xs[t] > 3 ? 1 : 0;
      const tip = y(share(value, limit) * limit);
      const bar = `M${xs[t]} ${y(0)}V${tip}H${xs[t + 1] - gap}V${y(0)}Z`;
      if (value) bars[value > 0 ? "up" : "down"] += bar;
    });
    plot.append(rule(left, right, y(0)));
    for (const [sign, d] of Object.entries(bars)) plot.append(svg("path", { class: sign, d }));
  }

  plot.replaceChildren();
  const lanes = Object.entries(trace.values).map(valueLane);
  creditLane(shade);
  const cursor = svg("rect", { class: "cursor", height, width: 0, rx: 2 });
  const inView = svg("rect", { class: "in-view", y: height + 2, height: 3, width: 0, rx: 1.5 });
  plot.append(rule(left, right, height + 3.5), cursor, inView, ...lanes.map(({ dot }) => dot));
  plot.append(label(right, 13, counted(tokens, "token"), end));
  plot.style.height = `${height + 13}px`;

  const span = (from, to) => ({ x: xs[from], width: Math.max(2, xs[to] - xs[from]) });
  return {
    segmentUnder: (event) => segmentAt(trace, scale([left, right], [0, tokens])(pointerX(event))),
    showInView: (from, to) => move(inView, span(from, to)),
    mark(t) {
      move(cursor, span(t, t + 1));
      for (const { ys, dot } of lanes) {
        move(dot, ys[t + 1] === null ? { r: 0 } : { r: 4, cx: xs[t + 1], cy: ys[t + 1] });
      }
    },
  };
}
