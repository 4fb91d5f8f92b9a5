// Start-up. W&B's sandbox forbids storage, so nothing here relies on it.

function startViewer(traces) {
  let view = null;
  const list = traceList(traces, (index) => {
    $("trace").hidden = index === null;
    $("nothing").hidden = index !== null;
    view = index === null ? null : showTrace(traces[index]);
    scrollBy(0, Math.min(0, $("viewer").getBoundingClientRect().top));
    if (view && window === window.top) history.replaceState(null, "", `#${index + 1}`);
  });
  list.start(Number(location.hash.slice(1)) - 1);

  function toggleLatex() {
    toggleAllSource();
    view?.followText();
  }

  const keys = {
    ArrowRight: () => view?.step(1),
    ArrowLeft: () => view?.step(-1),
    e: () => view?.goToError(),
    m: toggleLatex,
    j: () => list.step(1),
    k: () => list.step(-1),
  };
  addEventListener("keydown", (event) => {
    const modified = event.altKey || event.ctrlKey || event.metaKey || event.shiftKey;
    if (modified || event.target.matches("input, select") || !keys[event.key]) return;
    event.preventDefault();
    keys[event.key]();
  });
  addEventListener("scroll", () => view?.followScroll());
  $("trace").onclick = (event) => {
    toggleSource(event);
    view.followText();
  };
  $("latex").onclick = toggleLatex;
  $("error").onclick = () => view.goToError();
  $("shade").onchange = () => view.draw();
  onResize($("trace"), () => view?.draw());
  return list;
}

$("theme").onclick = () => {
  const { style } = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  style.colorScheme = (style.colorScheme || system) === "dark" ? "light" : "dark";
};

const allTraces = JSON.parse($("traces-json").textContent).map(unpack);
const allCurves = JSON.parse($("curves-json").textContent);
const viewer = allTraces.length ? startViewer(allTraces) : null;
if (allCurves.length) showCurves(allCurves, (step) => viewer?.showStepNear(step));
