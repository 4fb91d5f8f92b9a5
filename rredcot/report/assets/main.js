// Start-up. W&B's sandbox forbids storage, so nothing here relies on it.

function startViewer(traces) {
  let view = null;
  let address = "";
  const search = searchInTrace();
  const covered = () => view?.covered() ?? 0;
  const writeAddress = () => window === window.top && history.replaceState(null, "", address);

  const list = traceList(traces, (index) => {
    $("trace").hidden = index === null;
    $("nothing").hidden = index !== null;
    view = index === null ? null : showTrace(traces[index], search.refresh);
    scrollBy(0, Math.min(0, $("viewer").getBoundingClientRect().top));
    if (!view) return;
    address = `#${index + 1}`;
    writeAddress();
  });

  function openAddress() {
    list.show(Number(location.hash.slice(1)) - 1);
    search.refresh();
    writeAddress();
  }

  function followWindow() {
    list.fitWindow();
    view?.followScroll();
  }

  function toggleLatex() {
    toggleAllSource();
    view?.followText();
  }

  listenToKeys({
    ArrowRight: () => view?.step(1),
    ArrowLeft: () => view?.step(-1),
    PageDown: () => turnPage(1, covered()),
    PageUp: () => turnPage(-1, covered()),
    e: () => view?.goToError(),
    m: toggleLatex,
    j: () => list.step(1),
    k: () => list.step(-1),
  });
  addEventListener("hashchange", openAddress);
  addEventListener("resize", followWindow);
  addEventListener("scroll", followWindow);
  // The key and the curves move all below them as they open and close.
  const sections = new ResizeObserver(followWindow);
  for (const section of document.querySelectorAll("details")) sections.observe(section);

  $("search").addEventListener("input", search.refresh);
  $("search").onkeydown = ({ key }) => {
    if (key === "Enter") search.next(covered());
  };
  $("trace").onclick = (event) => {
    toggleSource(event);
    view.followText();
  };
  $("latex").onclick = toggleLatex;
  $("error").onclick = () => view.goToError();
  $("shade").onchange = () => {
    wanted.shade = $("shade").value;
    view.draw();
  };
  onResize($("trace"), () => view?.draw());
  openAddress();
  return list;
}

$("theme").onclick = () => {
  const { style } = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  style.colorScheme = (style.colorScheme || system) === "dark" ? "light" : "dark";
};

const allTraces = JSON.parse($("traces-json").textContent).map(unpack);
const allCurves = JSON.parse($("curves-json").textContent);
if (allCurves.length) showCurves(allCurves, (step) => viewer?.showStepNear(step));
const viewer = allTraces.length ? startViewer(allTraces) : null;
