// One trace on show, with its text, curve and readout kept on the same segment.

function showTrace(trace) {
  const count = trace.segments.length;
  let current = null;
  let plot;

  drawFacts(trace);
  for (const part of ["problem", "answer", "solution"]) $(part).textContent = trace[part];
  $("tail").replaceChildren(...prose(trace.tail));
  $("tail-advantage").textContent = `· every token gets ${signed(trace.advantage)}`;
  $("ending").hidden = !trace.tail;
  $("uniform").textContent = `Credit is uniform, because ${trace.uniform_because}.`;
  $("uniform").hidden = !trace.uniform_because;
  $("instruments").hidden = $("key").hidden = !count;
  const text = drawText(trace);
  drawHint(trace);
  drawTurningPoints(trace, go);

  function mark(t) {
    if (t === current) return;
    current = t;
    text.mark(t);
    plot.mark(t);
    drawReadout(trace, t);
  }

  function go(t) {
    if (t < 0 || t >= count) return;
    mark(t);
    text.reveal(t);
  }

  function draw() {
    const shade = shading(trace, $("shade").value);
    drawLegend(shade);
    text.paint(shade);
    plot = drawValues(trace, shade);
    if (current !== null) plot.mark(current);
    followScroll();
  }

  function followScroll() {
    plot.showInView(...text.inView());
  }

  function markTarget(event) {
    const span = event.target.closest(".segment");
    if (span) mark(Number(span.dataset.t));
  }

  // Not on pointerover: that also fires when the keys scroll the text under a resting pointer.
  $("text").onpointermove = markTarget;
  $("values").onpointermove = (event) => mark(plot.segmentUnder(event));
  $("values").onclick = (event) => go(plot.segmentUnder(event));
  draw();
  return { draw, followScroll, markTarget, step: (by) => go(current === null ? 0 : current + by) };
}
