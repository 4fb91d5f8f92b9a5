// One version of a trace: its chart, readout and text, kept on the same segment.

/** `onMark(t, token)` is called when the reader moves to a segment of this column. */
function drawColumn(version, heading, onMark) {
  const element = $("column").content.firstElementChild.cloneNode(true);
  const part = (name) => element.querySelector(`.${name}`);
  const [instruments, values, readout] = ["instruments", "values", "readout"].map(part);
  const count = version.segments.length;
  let marked = null;
  let plot;

  const advantage = signed(version.advantage) + (isAdvantageAssumed(version) ? " (assumed)" : "");
  part("heading").append(
    heading,
    fact(explained(version, "rollout advantage"), html("b", {}, advantage)),
    html("span", { class: "length" }, counted(version.boundaries.at(-1), "token")),
  );
  part("tail-advantage").append("· every token gets the ", explained(version, "rollout advantage"));
  part("prefix").textContent = version.prefix;
  part("given").hidden = !version.prefix;
  part("ending").hidden = version.cuts.at(-1) === version.text.length;
  part("uniform").textContent = `Every token gets the rollout advantage, as in GRPO, because ${version.uniform_because}.`;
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
    covered,
    isInView() {
      const [first, end] = text.inView();
      return first < end;
    },
    /** Move on from the marked segment, or if the reader has scrolled away, start in the window. */
    step(by) {
      const [first, end] = text.inView();
      if (marked && marked[1] >= first && marked[0] < end) {
        const t = marked[by > 0 ? 1 : 0] + by;
        if (t >= 0 && t < count) go(t);
      } else if (first < end) {
        const t = text.startsInView(first) ? first : Math.min(first + 1, end - 1);
        onMark(t);
        text.focus(t);
      } else if (count) {
        go(Math.min(first, count - 1));
      }
    },
    draw(shade, frame) {
      drawLegend(part("legend"), shade);
      text.paint(shade);
      plot = drawValues(values, version, shade, frame);
      plot.mark(marked);
      part("legend").style.top = `${plot.shadeTop}px`;
    },
  };
}
