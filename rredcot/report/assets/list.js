// The list of traces and its filters.

function listEntry(trace) {
  const { versions } = trace;
  const [first] = versions;
  const where = trace.step === null ? "" : ` · step ${trace.step}`;
  const length = counted(first.boundaries.at(-1), "token");
  const facts = [verdictMark(trace), where, ...labelInList(first), ` · ${length}`];
  const strips = versions.slice(0, 4).map((version) =>
    html("i", { title: `Token advantages by ${version.estimator}`, style: `background: ${strip(version)}` }),
  );
  return html(
    "button",
    { type: "button", title: trace.id },
    html("span", { class: "clipped" }, excerpt(trace.problem, 80) || trace.id),
    html("span", { class: "clipped muted" }, ...facts),
    html("span", { class: "strips" }, ...strips, ...errorInStrip(first)),
  );
}

/** Calls `onOpen` with the index of each trace that is chosen, or null if none is left. */
function traceList(traces, onOpen) {
  const entries = traces.map(listEntry);
  const tabs = [...$("verdicts").children];
  const steps = [...new Set(traces.map(({ step }) => step))].filter((step) => step !== null);
  let outcome = "all";
  let listed = [];
  let current = null;

  function open(index) {
    if (index !== current) {
      entries[current]?.removeAttribute("aria-current");
      entries[index]?.setAttribute("aria-current", true);
      current = index;
      onOpen(index);
    }
    fitWindow();
    revealCurrent();
  }

  const currentOffset = () =>
    current === null ? [0, 0] : offsetOutside(entries[current].getBoundingClientRect(), $("list"));

  const revealCurrent = () => $("list").scrollBy(...currentOffset());

  /** End the list at the window's lower edge, however much of the page's head still shows. */
  function fitWindow() {
    const wasInView = currentOffset().every((pixels) => Math.abs(pixels) < 1);
    const above = Math.max(0, $("viewer").getBoundingClientRect().top);
    $("list").parentNode.style.setProperty("--above", `${above}px`);
    if (wasInView) revealCurrent();
  }

  function filter(wanted = current) {
    const [step, pattern] = [$("step").value, searchPattern()];
    const passes = (trace) => (!step || step === String(trace.step)) && mentions(trace, pattern);
    const found = [...traces.keys()].filter((index) => passes(traces[index]));
    const having = (name) => found.filter((i) => name === "all" || verdict(traces[i]) === name);
    for (const tab of tabs) {
      tab.setAttribute("aria-pressed", tab.value === outcome);
      tab.lastChild.textContent = having(tab.value).length;
    }
    listed = having(outcome);
    $("list").replaceChildren(...listed.map((index) => entries[index]));
    open(listed.includes(wanted) ? wanted : (listed[0] ?? null));
  }

  $("step").append(...steps.sort((a, b) => a - b).map((step) => new Option(`Step ${step}`, step)));
  $("step").hidden = !steps.length;
  $("step").onchange = $("search").oninput = () => filter();
  entries.forEach((entry, index) => (entry.onclick = () => open(index)));
  for (const tab of tabs) {
    tab.onclick = () => {
      outcome = tab.value;
      filter();
    };
  }

  return {
    fitWindow,
    /** Open trace `index`, without the filters if they hide it. With no such trace, stay. */
    show(index) {
      if (traces[index] && !listed.includes(index)) {
        [outcome, $("step").value, $("search").value] = ["all", "", ""];
      }
      filter(traces[index] ? index : current);
    },
    step: (by) => open(listed[listed.indexOf(current) + by] ?? current),
    showStepNear(step) {
      if (!steps.length) return;
      $("step").value = steps.reduce((a, b) => (Math.abs(b - step) < Math.abs(a - step) ? b : a));
      filter();
    },
  };
}
