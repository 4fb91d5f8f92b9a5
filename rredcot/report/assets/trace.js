// One trace on show: one of its versions, or two side by side that follow each other.

// The reader's choices last from trace to trace.
const wanted = { estimators: [], both: true, shade: "token advantage" };

function chosenVersions({ versions }) {
  const named = wanted.estimators.map((name) => versions.find((v) => v.estimator === name));
  const others = versions.filter((version) => !named.includes(version));
  const pair = [0, 1].map((side) => named[side] ?? others.shift()).filter(Boolean);
  return wanted.both ? pair : pair.slice(0, 1);
}

/** The name of a column's method, as a picker if the trace has others. */
function methodHeading(trace, shown, side, onPick) {
  const { estimator, method } = shown[side];
  const name = explained(shown[side], "method", html("b", {}, method));
  if (trace.versions.length === 1) return name;
  const options = trace.versions.map((version) => new Option(version.method, version.estimator));
  const picker = html("select", { "aria-label": side ? "Second method" : "Method" }, ...options);
  picker.title = name.title;
  picker.value = estimator;
  picker.onchange = () => {
    const other = shown[1 - side]?.estimator ?? wanted.estimators[1 - side];
    wanted.estimators[side] = picker.value;
    wanted.estimators[1 - side] = other === picker.value ? estimator : other;
    onPick();
    $("columns").querySelectorAll(".heading select")[side].focus({ preventScroll: true });
  };
  return picker;
}

/** `onRewrite()` is called whenever the text has been written anew. */
function showTrace(trace, onRewrite) {
  let columns, leader;

  function showColumns() {
    const shown = chosenVersions(trace);
    columns = shown.map((version, side) => {
      const heading = methodHeading(trace, shown, side, showColumns);
      return drawColumn(version, heading, (t, token) => mark(columns[side], t, token), shadeBy);
    });
    leader = columns[0];
    $("trace").classList.toggle("compared", shown.length > 1);
    $("both").setAttribute("aria-pressed", wanted.both);
    $("columns").replaceChildren(...columns.map(({ element }) => element));
    drawLabel(shown.find(errorSegments) ?? shown[0], { alone: shown.length === 1 });
    draw();
    onRewrite();
  }

  function mark(column, t, token) {
    leader = column;
    for (const other of columns) {
      other.mark(other === column ? [t, t] : counterpart(column.version, t, other.version, token));
    }
  }

  /** The key above may change its height, and the reader's place must not move with it. */
  function shadeBy(name) {
    const top = () => $("columns").getBoundingClientRect().top;
    const before = top();
    wanted.shade = name;
    draw();
    scrollBy(0, top() - before);
  }

  function draw() {
    const versions = columns.map(({ version }) => version);
    const shades = versions.map((version) => shading(version, wanted.shade));
    drawKey(versions, (shades.find(({ name }) => name === wanted.shade) ?? shades[0]).name);
    const frame = sharedFrame(versions, shades);
    columns.forEach((column, side) => column.draw(shades[side], frame));
    // The columns stay level, even if only one has a notice above it.
    for (const { preface } of columns) preface.style.minHeight = "";
    const tallest = Math.max(...columns.map(({ preface }) => preface.offsetHeight));
    for (const { preface } of columns) preface.style.minHeight = `${tallest}px`;
    followText();
  }

  const followScroll = () => columns.forEach((column) => column.followScroll());

  function followText() {
    columns.forEach((column) => column.placeFlag());
    markOverflow([...$("trace").querySelectorAll(SCROLLING)]);
    followScroll();
  }

  function goToError() {
    const column = [leader, ...columns].find(({ version }) => version.error_span);
    column?.go(errorSegments(column.version)[0]);
  }

  drawFacts(trace);
  for (const part of ["problem", "answer", "solution"]) {
    $(part).replaceChildren(...withMaths(trace, part));
  }
  $("both").hidden = trace.versions.length === 1;
  $("both").onclick = () => {
    wanted.both = !wanted.both;
    showColumns();
  };
  showColumns();
  $("latex").hidden = !$("trace").querySelector(".formula");
  return {
    draw,
    followScroll,
    followText,
    goToError,
    covered: () => Math.max(...columns.map((column) => column.covered())),
    // In a narrow window the columns are stacked, and the leader may be far away.
    step: (by) => ([leader, ...columns].find((column) => column.isInView()) ?? leader).step(by),
  };
}
