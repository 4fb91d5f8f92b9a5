// One version of a trace: its chart, readout and text, kept on the same segment.

// The most of the window's height that stays pinned above the text.
const MAX_PINNED = 1 / 3;

/** `onMark(t, token)` is called when the reader moves to a segment, and `onShade(name)` at a new shading. */
function drawColumn(version, heading, onMark, onShade) {
  const element = $("column").content.firstElementChild.cloneNode(true);
  const part = (name) => element.querySelector(`.${name}`);
  const [instruments, values, readout, shadeMenu] = ["instruments", "values", "readout", "shade"].map(part);
  const count = version.cuts.length - 1; // With the tail.
  let marked = null;
  let unpinned = 0;
  let plot;

  const advantage = signed(version.advantage) + (isAdvantageAssumed(version) ? " (assumed)" : "");
  part("heading").append(
    heading,
    hasRule(version) ? fact(explained(version, "rule"), html("b", {}, version.rule)) : "",
    fact(explained(version, "rollout advantage"), html("b", {}, advantage)),
  );
  part("extremes").append(...extremes(version, go));
  part("tail-advantage").append("every token gets the rollout advantage ", signedNumber(version.advantage));
  part("prefix").append(...withMaths(version, "prefix"));
  part("given").hidden = !version.prefix;
  part("ending").hidden = count === version.count;
  part("uniform").textContent = `Every token gets the rollout advantage, as in GRPO, because ${version.uniform_because}.`;
  part("uniform").hidden = !version.uniform_because;
  shadeMenu.append(...[...quantities(version).keys()].map((name) => new Option(name, name)));
  shadeMenu.onchange = () => onShade(shadeMenu.value);
  for (const unused of count ? [] : [values, readout, part("shading")]) move(unused, { hidden: "" });
  const covered = () => instruments.offsetHeight - unpinned;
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

  function go(t, episodePart) {
    if (!(t < count)) return;
    onMark(t);
    text.reveal(t, episodePart);
  }

  function markTarget(event) {
    const span = event.target.closest(".shaded");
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
    if (event.target.closest(".flag")) go(errorSegments(version)[0]);
    else go(segmentAt(version, plot.tokenUnder(event)));
  };

  /** The text comes first. In a low window the upper lanes scroll away, then the bars, and then the readout. */
  function followScroll() {
    const tops = [0, part("chart").offsetTop + plot.shadeTop, readout.offsetTop - 4];
    const fits = (top) => instruments.offsetHeight - top <= MAX_PINNED * innerHeight;
    unpinned = tops.find(fits) ?? part("shading").offsetTop;
    instruments.style.top = `${-unpinned}px`;
    plot.showInView(...text.inView());
  }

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
      shadeMenu.value = shade.name;
      drawLegend(part("legend"), shade);
      text.paint(shade);
      plot = drawChart(values, version, shade, frame);
      plot.mark(marked);
    },
  };
}
