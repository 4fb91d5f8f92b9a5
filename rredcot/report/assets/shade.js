// From a number for each segment to a colour for each segment.

/** What a trace can be shaded by: name -> a number for each segment. */
function quantities(trace) {
  const { token_advantages: perToken, advantage } = trace;
  const terms = Object.entries(trace.terms).map(([name, term]) => [`${name} term`, term]);
  const change = (value) => (value === null || advantage === null ? null : value - advantage);
  return new Map([
    ["token advantage", perToken],
    ...(isBaseline(trace) ? [] : [["segment advantage", trace.segment_advantages]]),
    ["change from GRPO", perToken.map(change)],
    ...(hasDelta(trace) ? [["δ", trace.delta]] : []),
    ...(terms.length > 1 ? terms : []),
  ]);
}

/** The size that gets the full colour. It follows the 90th percentile, so no outlier sets it. */
function fullScale(numbers) {
  const sizes = Float64Array.from(numbers.filter(Boolean), Math.abs).sort();
  if (!sizes.length) return 1;
  return Math.min(sizes.at(-1), 1.5 * sizes[Math.ceil(0.9 * (sizes.length - 1))]);
}

function shading(trace, wanted) {
  const choices = quantities(trace);
  const name = choices.has(wanted) ? wanted : "token advantage";
  const numbers = choices.get(name);
  return { name, numbers, limit: fullScale(numbers) };
}

const share = (value, limit) => Math.max(-1, Math.min(1, (value ?? 0) / limit));

function colour(strength) {
  const wash = strength < 0 ? "--down-wash" : "--up-wash";
  return `color-mix(in oklab, var(${wash}) ${Math.round(100 * Math.abs(strength))}%, var(--paper))`;
}

/** The whole trace as a CSS gradient, each band the mean shade of its tokens. */
function strip(trace, bands = 32) {
  const { token_advantages: numbers, boundaries } = trace;
  const limit = fullScale(numbers);
  const edges = boundaries.map(scale([0, plottedTokens(trace)], [0, bands]));
  const means = Array(bands).fill(0);
  numbers.forEach((value, t) => {
    for (let band = Math.floor(edges[t]); band < edges[t + 1]; band++) {
      const overlap = Math.min(band + 1, edges[t + 1]) - Math.max(band, edges[t]);
      means[band] += overlap * share(value, limit);
    }
  });
  const stops = means.map((mean, band) => `${colour(mean)} 0 ${(100 * (band + 1)) / bands}%`);
  return `linear-gradient(90deg, ${stops})`;
}

function drawLegend(legend, { name, numbers, limit }) {
  const [low, , high] = legend.children;
  legend.hidden = !numbers.some(Boolean);
  legend.title = `The ${name} at which the text has its full colour, in this trace`;
  low.textContent = (numbers.some((value) => value < -limit) ? "≤ " : "") + signed(-limit);
  high.textContent = (numbers.some((value) => value > limit) ? "≥ " : "") + signed(limit);
}
