// One version of a trace: its curve, readout and text, kept on the same segment.

/** `onMark(t, token)` is called when the reader moves to a segment of this column. */
function drawColumn(version, heading, onMark) {
  const element = $("column").content.firstElementChild.cloneNode(true);
  const part = (name) => element.querySelector(`.${name}`);
  const [instruments, values, readout] = ["instruments", "values", "readout"].map(part);
  const count = version.segments.length;
  let marked = null;
  let plot;

  part("heading").prepend(heading, fact("advantage", html("b", {}, signed(version.advantage))));
  part("tail-advantage").textContent = `· every token gets ${signed(version.advantage)}`;
  part("ending").hidden = version.cuts.at(-1) === version.text.length;
  part("uniform").textContent = `Credit is uniform, because ${version.uniform_because}.`;
  part("uniform").hidden = !version.uniform_because;
  for (const unused of count ? [] : [values, readout, part("legend")]) move(unused, { hidden: "" });
  const pinned = () => getComputedStyle(instruments).position === "sticky";
  const covered = () => (pinned() ? instruments.offsetHeight : 0);
  const text = drawText(version, part("text"), part("tail"), covered);
  drawHint(readout, version);

  /** Mark the segments `[first, last]`, or none. */
  function mark(range) {
    if (String(range) === String(marked)) return;
    marked = range;
    text.mark(range);
    plot.mark(range);
    if (range) drawReadout(readout, version, range);
    else drawHint(readout, version);
  }

  function go(t) {
    if (t < count) onMark(t);
    text.reveal(t);
  }

  function markTarget(event) {
    const span = event.target.closest(".segment");
    if (span) onMark(Number(span.dataset.t));
  }

  // Not on pointerover: that also fires when the keys scroll the text under a resting pointer.
  part("completion").onpointermove = markTarget;
  part("completion").addEventListener("focusin", markTarget);
  values.onpointermove = (event) => {
    const token = Math.min(plot.tokenUnder(event), version.boundaries.at(-1) - 1);
    onMark(segmentAt(version, token), token);
  };
  values.onclick = (event) => {
    const token = plot.tokenUnder(event);
    if (event.target.closest(".flag")) go(errorSegments(version)[0]);
    else go(token < version.boundaries.at(-1) ? segmentAt(version, token) : count);
  };

  const followScroll = () => plot.showInView(...text.inView());
  return {
    version,
    element,
    preface: part("preface"),
    mark,
    go,
    followScroll,
    placeFlag: text.placeFlag,
    step(by) {
      const t = marked ? marked[by > 0 ? 1 : 0] + by : 0;
      if (t >= 0 && t < count) go(t);
    },
    draw(shade, frame) {
      drawLegend(part("legend"), shade);
      text.paint(shade);
      plot = drawValues(values, version, shade, frame);
      plot.mark(marked);
    },
  };
}
