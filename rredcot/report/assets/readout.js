// The numbers of a trace, and of one segment in it.

function drawFacts(trace) {
  const facts = [verdictMark(trace)];
  if (trace.truncated) facts.push(html("b", {}, "cut off at the length limit"));
  if (trace.step !== null) facts.push(fact("training step", html("b", {}, String(trace.step))));
  if (trace.reward !== null) facts.push(fact("reward", html("b", {}, format(trace.reward))));
  facts.push(html("span", { class: "clipped" }, trace.id && "id ", html("span", { id: "id" }, trace.id)));
  $("facts").replaceChildren(...facts);
}

/** The tokens that the segments share, which are the denominator of a token advantage. */
const thinkingTokens = (version) =>
  counted(sum(version.own_tokens.slice(0, version.count)), isBaseline(version) ? "token" : "thinking token");

function drawHint(readout, version) {
  const turns = version.parts.length ? `${counted(version.parts.at(-1).turn, "turn")} · ` : "";
  const summary = `${turns}${counted(version.count, "segment")} · ${thinkingTokens(version)}`;
  const hint = "Point at the text or the chart for a segment's numbers, or press →.";
  readout.replaceChildren(html("b", {}, summary), html("p", {}, hint));
}

/** Several segments, which together hold one of the other column, are shown as one. */
function drawReadout(readout, version, [first, last]) {
  const { count, cuts, own_tokens: own } = version;
  const isTail = first === count;
  if (!isTail) last = Math.min(last, count - 1);
  const tokens = sum(own.slice(first, last + 1));
  function total(series, weight = () => 1) {
    const part = series.slice(first, last + 1);
    return part.includes(null) ? null : sum(part.map((value, i) => value * weight(first + i)));
  }
  const mean = (series) => total(series, (t) => (tokens ? own[t] / tokens : 1));

  // Only advantages are blue or orange. A δ or σ of either sign can end up as either.
  const plain = (text) => html("b", {}, text);
  const numbers = new Map();
  if (!isTail) {
    for (const [name, term] of Object.entries(version.terms)) numbers.set(`${name} term`, plain(signed(total(term))));
    if (hasDelta(version)) numbers.set("δ", plain(signed(total(version.delta))));
    if (hasSigma(version)) numbers.set("σ", plain(format(total(version.sigma))));
    if (!isBaseline(version)) numbers.set("segment advantage", signedNumber(total(version.segment_advantages)));
    if (expectedRewards(version).length) numbers.set("expected reward", plain(format(mean(version.expected_rewards))));
  }
  numbers.set("token advantage", signedNumber(mean(version.token_advantages)));

  const which = first < last ? `Segments ${first + 1}–${last + 1}` : `Segment ${first + 1}`;
  const about = isTail
    ? [html("b", {}, "After the thinking"), ` · ${counted(tokens, "token")}`]
    : [html("b", {}, `${which} of ${count}`), ` · ${tokens.toLocaleString("en")} of ${thinkingTokens(version)}`];
  const wrong = errorSegments(version);
  if (wrong && wrong[0] <= last && first <= wrong[1]) {
    about.push(" · ", html("span", { class: "flag" }, `${FLAG} first error`));
  }
  const part = version.parts.find(({ to }) => to > cuts[first]);
  about.push(" · ", part ? `turn ${part.turn}` : oneLine(version.text.slice(cuts[first], cuts[last + 1])));
  const facts = [...numbers].map(([name, number]) => fact(explained(version, name), number));
  readout.replaceChildren(html("div", { class: "clipped" }, ...about), html("div", { class: "numbers" }, ...facts));
}

/** Links to the lowest and the highest token advantage: of an episode's calls, or else of the segments. */
function extremes(version, go) {
  const calls = version.parts.filter(isCall).map((part) => {
    const [t] = overlapping(version.cuts, part.from, part.to) ?? [];
    return { name: ` call: turn ${part.turn}`, advantage: part.advantage, t, part };
  });
  const segments = version.token_advantages.slice(0, version.count).map((advantage, t) => {
    return { name: `: segment ${t + 1}`, advantage, t };
  });
  const places = calls.length ? calls : segments;
  const [lowest, highest] = extent(places.map(({ advantage }) => advantage));
  function link(rank, advantage) {
    const { name, t, part } = places.find((place) => place.advantage === advantage);
    const button = html("button", { type: "button" }, `${rank}${name} (`, signedNumber(advantage), ")");
    button.title = "Go there. The number is its token advantage.";
    button.onclick = () => go(t, part);
    return button;
  }
  if (lowest === null || version.uniform_because) return [];
  if (places.length === 1) return calls.length && lowest < 0 ? [link("Most blamed", lowest)] : [];
  if (lowest === highest) {
    return [`Every ${calls.length ? "call" : "segment"} has the same token advantage, `, signedNumber(lowest)];
  }
  return [
    link(lowest < 0 ? "Most blamed" : "Least credited", lowest),
    link(highest > 0 ? "Most credited" : "Least blamed", highest),
  ];
}
