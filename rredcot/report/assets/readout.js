// The numbers of a trace, and of one segment in it.

function drawFacts(trace) {
  const facts = [verdictMark(trace)];
  if (trace.step !== null) facts.push(fact("step", html("b", {}, String(trace.step))));
  if (trace.reward !== null) facts.push(fact("reward", html("b", {}, format(trace.reward))));
  facts.push(fact("advantage", html("b", {}, signed(trace.advantage))));
  facts.push(fact("estimator", html("b", {}, trace.estimator)));
  $("facts").replaceChildren(...facts, html("span", { class: "clipped" }, trace.id));
}

function drawHint(trace) {
  const summary = `${counted(trace.segments.length, "segment")} of thinking`;
  const hint = "Point at the text or the curve for the numbers. Click the curve to go there.";
  $("readout").replaceChildren(html("b", {}, summary), html("p", {}, hint));
}

function drawReadout(trace, t) {
  const numbers = [
    ...Object.entries(trace.terms).map(([name, term]) => [`${name} term`, term[t]]),
    ["δ", trace.delta[t]],
    ["σ", trace.sigma[t]],
    ["advantage", trace.segment_advantages[t]],
    ["per token", trace.token_advantages[t]],
  ].map(([name, value]) => fact(name, signedNumber(value)));
  const length = counted(trace.boundaries[t + 1] - trace.boundaries[t], "token");
  const heading = html(
    "div",
    { class: "clipped" },
    html("b", {}, `Segment ${t + 1} of ${trace.segments.length}`),
    ` · ${length} · ${excerpt(trace.segments[t], 160)}`,
  );
  $("readout").replaceChildren(heading, html("div", { class: "numbers" }, ...numbers));
}

/** Links to the segments with the largest δ of each sign, in reading order. */
function drawTurningPoints(trace, go, each = 2) {
  const { delta } = trace;
  const ranked = [...delta.keys()].sort((a, b) => delta[b] - delta[a]);
  const rises = ranked.slice(0, each).filter((t) => delta[t] > 0);
  const falls = ranked.slice(-each).filter((t) => delta[t] < 0);
  const links = [...rises, ...falls].sort((a, b) => a - b).map((t) => {
    const text = excerpt(trace.segments[t], 80);
    const link = html("button", { type: "button" }, "δ ", signedNumber(delta[t]), text);
    link.onclick = () => go(t);
    return link;
  });
  $("turns").replaceChildren(...links);
  $("turns-title").hidden = !links.length;
}
