// The numbers of a trace, and of one segment in it.

function drawFacts(trace) {
  const facts = [verdictMark(trace)];
  if (trace.step !== null) facts.push(fact("training step", html("b", {}, String(trace.step))));
  if (trace.reward !== null) facts.push(fact("reward", html("b", {}, format(trace.reward))));
  $("facts").replaceChildren(...facts, html("span", { class: "clipped" }, trace.id));
}

function drawHint(readout, version) {
  const replies = version.parts.filter(([kind]) => kind === "observation").length;
  const turns = replies + (version.parts.at(-1)?.[0] !== "observation");
  const whole = replies ? ` in ${counted(turns, "turn")}` : "";
  const summary = counted(version.segments.length, "segment") + whole;
  const hint = "Point at the text or the chart for a segment's numbers, or press → to step through.";
  readout.replaceChildren(html("b", {}, summary), html("p", {}, hint));
}

/** Several segments, which together hold one of the other column, are summed. */
function drawReadout(readout, version, [first, last]) {
  const { boundaries, cuts } = version;
  let tokens = 0;
  for (let t = first; t <= last; t++) tokens += ownTokens(version, t);
  const replied = boundaries[last + 1] - boundaries[first] - tokens;
  function total(series, weight = () => 1) {
    const part = series.slice(first, last + 1);
    return part.includes(null) ? null : part.reduce((sum, v, i) => sum + v * weight(first + i), 0);
  }
  const shareOfTokens = (t) => (tokens ? ownTokens(version, t) / tokens : 1);
  const numbers = [
    ...Object.entries(version.terms).map(([name, term]) => [`${name} term`, total(term)]),
    ...(hasDelta(version) ? [["δ", total(version.delta)]] : []),
    ...(hasSigma(version) ? [["σ", total(version.sigma)]] : []),
    ["segment advantage", total(version.segment_advantages)],
    ["token advantage", total(version.token_advantages, shareOfTokens)],
  ].map(([name, value]) => {
    // σ has no colour: under a negative advantage, the largest σ is the most blame.
    const number = name === "σ" ? html("b", {}, format(value)) : signedNumber(value);
    return fact(explained(version, name), number);
  });

  const which = first < last ? `Sum of segments ${first + 1}–${last + 1}` : `Segment ${first + 1}`;
  const wrong = errorSegments(version);
  const flagged = wrong && wrong[0] <= last && first <= wrong[1];
  const text = excerpt(version.text.slice(cuts[first], cuts[last + 1]), 160);
  const length = counted(tokens, "token") + (replied ? `, and ${replied} from the tool` : "");
  const heading = html(
    "div",
    { class: "clipped" },
    html("b", {}, `${which} of ${version.segments.length}`),
    ...(flagged ? [" · ", html("span", { class: "flag" }, `${FLAG} first error`)] : []),
    ` · ${length} · ${text}`,
  );
  readout.replaceChildren(heading, html("div", { class: "numbers" }, ...numbers));
}

/** Links to the segments with the largest δ of each sign, in reading order. */
function turningPoints({ version, go }, each = 2) {
  const { delta, segments } = version;
  const ranked = [...delta.keys()].sort((a, b) => delta[b] - delta[a]);
  const rises = ranked.slice(0, each).filter((t) => delta[t] > 0);
  const falls = ranked.slice(-each).filter((t) => delta[t] < 0);
  return [...rises, ...falls].sort((a, b) => a - b).map((t) => {
    const text = excerpt(segments[t], 80);
    const link = html("button", { type: "button" }, explained(version, "δ"), " ", signedNumber(delta[t]), text);
    link.onclick = () => go(t);
    return link;
  });
}

function drawTurningPoints(columns) {
  const groups = columns.map((column) => {
    const links = turningPoints(column);
    const whose = columns.length > 1 ? ` · ${column.version.estimator}` : "";
    const title = html("h3", { class: "label as-written clipped" }, `Highest and lowest δ${whose}`);
    return html("div", {}, ...(links.length ? [title, ...links] : []));
  });
  $("turns").replaceChildren(...groups);
}
