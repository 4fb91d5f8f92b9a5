// Which keys the viewer takes, and which it leaves to the control that has the focus.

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
