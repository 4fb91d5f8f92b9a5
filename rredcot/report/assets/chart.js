// The chart above the text: what the credit comes from, then what the text is shaded by, over the tokens.
// These differ in size several times over, so each has a lane with its own axis.

/** Name -> a number at each boundary. */
function valueCurves(version) {
  const expected = expectedRewards(version);
  if (expected.length) return [["expected reward", [...expected, version.reward]]];
  return Object.entries(version.values).map(([name, values]) => [`${name} value`, values]);
}

/** Terms without a value curve, as of an estimator that only has differences. */
const barTerms = (version) => (valueCurves(version).length ? [] : Object.entries(version.terms));

/** An axis that holds every bar whole. */
const barRange = (numbers) => extent([0, ...numbers]);

/** What plots side by side have in common, so that a token is at the same place in each. */
function sharedFrame(versions, shades) {
  const ticks = versions.flatMap((version, side) => [
    ...barRange(shades[side].numbers),
    ...valueCurves(version).flatMap(([, values]) => extent(values)),
    ...barTerms(version).flatMap(([, term]) => barRange(term)),
  ]);
  const lanes = versions.map((v) => valueCurves(v).length + barTerms(v).length);
  return {
    left: axisWidth(ticks),
    lanes: Math.max(...lanes),
    tokens: Math.max(...versions.map(plottedTokens)),
    flagged: versions.some((version) => version.error_span),
  };
}

function drawChart(plot, version, shade, frame) {
  const width = plot.clientWidth;
  const [left, right] = [frame.left, width - 4];
  const isCrowded = width < 400 || innerHeight < (frame.lanes > 2 ? 900 : 760);
  const [laneHeight, heading] = [isCrowded ? 46 : 60, 20];
  const x = scale([0, frame.tokens], [left, right]);
  const xs = version.boundaries.map(x);
  const end = { "text-anchor": "end" };
  const tooltips = meanings(version);
  let height = 0;

  function lane(name, range, room) {
    const [top, bottom] = [height + heading, height + room - 4];
    plot.append(withTooltip(label(left, height + 13, name, { class: "name" }), tooltips.get(name)));
    plot.append(label(left - 7, top + 6, format(range[1]), end));
    plot.append(label(left - 7, bottom + 1, format(range[0]), end));
    height += room;
    return { y: scale(range, [bottom, top]), bottom };
  }

  function valueLane(name, values, room) {
    const { y, bottom } = lane(name, extent(values), room);
    const ys = values.map((value) => (value === null ? null : y(value)));
    const d = linePath(xs, ys);
    if (!ys.includes(null)) plot.append(svg("path", { class: "area", d: `${d}V${bottom}H${left}Z` }));
    plot.append(rule(left, right, bottom), svg("path", { class: "line", d }));
    return { ys, dot: svg("circle", { class: "dot", r: 0 }) };
  }

  function barLane({ name, numbers }, room, kind = "") {
    const { y } = lane(name, barRange(numbers), room);
    const bars = { up: "", down: "" };
    numbers.forEach((value, t) => {
      if (!value) return;
      // At least a pixel each way, or a one-token segment of a long trace would not show.
      const slot = x(version.own_tokens[t]) - left;
      const wide = Math.max(1, slot > 3 ? slot - 1 : slot);
      const tall = Math.sign(value) * Math.max(1, Math.abs(y(value) - y(0)));
      bars[value > 0 ? "up" : "down"] += `M${xs[t]} ${y(0)}v${-tall}h${wide}v${tall}Z`;
    });
    plot.append(rule(left, right, y(0)));
    for (const [sign, d] of Object.entries(bars)) {
      plot.append(svg("path", { class: `${sign} ${kind}`, d }));
    }
  }

  function errorBand([from, to]) {
    const band = { x: x(from), width: Math.max(2, x(to) - x(from)), y: 17, height: height - 17 };
    const name = `${FLAG} first error`;
    const fits = band.x + 7 * name.length < right;
    const place = { class: "flag", ...(fits ? {} : end) };
    plot.append(svg("rect", { class: "error-band", ...band }));
    plot.append(label(fits ? band.x : band.x + band.width, height + 18, name, place));
  }

  plot.replaceChildren();
  const [curves, terms] = [valueCurves(version), barTerms(version)];
  const above = frame.lanes * laneHeight;
  const room = above / (curves.length + terms.length);
  const lanes = curves.map(([name, values]) => valueLane(name, values, room));
  for (const [name, numbers] of terms) {
    barLane({ name: `${name} term`, numbers }, room, "term");
  }
  const shadeTop = height;
  barLane(shade, above + laneHeight + 8 - height);
  if (version.error_span) errorBand(version.error_span);
  const cursor = svg("rect", { class: "cursor", height, width: 0, rx: 2 });
  const inView = svg("rect", { class: "in-view", y: height + 2, height: 3, width: 0, rx: 1.5 });
  inView.append(svg("title", {}, "The part of the text that is in the window"));
  plot.append(rule(left, right, height + 3.5), cursor, inView, ...lanes.map(({ dot }) => dot));
  plot.style.height = `${height + (frame.flagged ? 25 : 13)}px`;

  const span = (from, to) => ({ x: xs[from], width: Math.max(2, xs[to] - xs[from]) });
  return {
    shadeTop,
    tokenUnder(event) {
      const token = Math.floor(scale([left, right], [0, frame.tokens])(pointerX(event)));
      return Math.max(0, Math.min(frame.tokens - 1, token));
    },
    showInView: (from, to) => move(inView, span(from, to)),
    mark(range) {
      move(cursor, range ? span(range[0], range[1] + 1) : { width: 0 });
      // A value is read after its segment, and the expected reward before it.
      const at = range && (expectedRewards(version).length ? range[0] : range[1] + 1);
      for (const { ys, dot } of lanes) {
        move(dot, Number.isFinite(ys[at]) ? { r: 4, cx: xs[at], cy: ys[at] } : { r: 0 });
      }
    },
  };
}
