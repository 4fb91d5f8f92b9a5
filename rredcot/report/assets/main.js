// Start-up, and the keys that the whole page listens to.

// What stays in view of the last page, in pixels: about two lines.
const PAGE_OVERLAP = 56;

/** The browser's own paging does not know that the pinned chart hides `covered` pixels. */
function turnPage(direction, covered) {
  scrollBy(0, direction * Math.max(PAGE_OVERLAP, innerHeight - covered - PAGE_OVERLAP));
}

/** A menu keeps only ↑, ↓ and Space, so that the other keys still work after a choice. */
function needsKey(control, key) {
  if (key === " ") return control.matches("input, select, button, summary, #problem, #solution");
  if (key.startsWith("Page")) return control.matches("#problem, #solution");
  return control.matches("input");
}

/** `actions` maps the name of a key to what it does. Space pages, as it does in any browser. */
function listenToKeys(actions) {
  addEventListener("keydown", (event) => {
    const { key, shiftKey } = event;
    if (event.altKey || event.ctrlKey || event.metaKey || (shiftKey && key !== " ")) return;
    const action = actions[key === " " ? (shiftKey ? "PageUp" : "PageDown") : key];
    if (!action || needsKey(event.target, key)) return;
    event.preventDefault();
    action();
  });
}

function startViewer(traces, markStep) {
  let view = null;
  const search = searchInTrace();
  const covered = () => view?.covered() ?? 0;

  function openTrace(index) {
    $("trace").hidden = index === null;
    $("nothing").hidden = index !== null;
    view = index === null ? null : showTrace(traces[index], search.refresh);
    scrollBy(0, Math.min(0, $("viewer").getBoundingClientRect().top));
    if (view && window === window.top) history.replaceState(null, "", `#${index + 1}`);
  }

  const list = traceList(traces, openTrace, (step) => {
    search.refresh();
    markStep?.(step);
  });
  const openAddress = () => list.show(location.hash || "#1");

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

  $("search").onkeydown = ({ key, shiftKey }) => {
    if (key === "Enter") search.step(shiftKey ? -1 : 1, covered());
  };
  $("trace").onclick = (event) => {
    toggleSource(event);
    view.followText();
  };
  $("latex").onclick = toggleLatex;
  $("error").onclick = () => view.goToError();
  onResize($("trace"), () => view?.draw());
  openAddress();
  return list;
}

function startTheme() {
  const { style } = document.documentElement;
  // W&B's sandbox forbids storage. There the choice lasts only as long as the page.
  try {
    style.colorScheme = localStorage.getItem("rredcot-theme");
  } catch {}
  $("theme").onclick = () => {
    const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
    style.colorScheme = (style.colorScheme || system) === "dark" ? "light" : "dark";
    try {
      localStorage.setItem("rredcot-theme", style.colorScheme);
    } catch {}
  };
}

startTheme();
const allTraces = JSON.parse($("traces-json").textContent).map(unpack);
const allCurves = JSON.parse($("curves-json").textContent);
const markCurves = allCurves.length ? showCurves(allCurves, (step) => viewer?.showStepNear(step)) : null;
const viewer = allTraces.length ? startViewer(allTraces, markCurves) : null;
