// The list of traces and its filters.

function listEntry(trace) {
  const { versions } = trace;
  const [first] = versions;
  const where = trace.step === null ? "" : ` · step ${trace.step}`;
  const length = counted(first.boundaries.at(-1), "token");
  const facts = [verdictMark(trace), where, ...labelInList(first), ` · ${length}`];
  const strips = versions.slice(0, 4).map((version) =>
    html("i", { title: version.estimator, style: `background: ${strip(version)}` }),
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
  const searchable = [];
  let outcome = "all";
  let listed = [];
  let current = null;

  function open(index) {
    if (index === current) return;
    entries[current]?.removeAttribute("aria-current");
    current = index;
    onOpen(index);
    if (index === null) return;
    const entry = move(entries[index], { "aria-current": true });
    // Not scrollIntoView, which would also scroll the page, and W&B's page around it.
    const [box, frame] = [entry, $("list")].map((element) => element.getBoundingClientRect());
    const beyond = (from, to) => Math.min(box[from] - frame[from], Math.max(0, box[to] - frame[to]));
    $("list").scrollBy(beyond("left", "right"), beyond("top", "bottom"));
  }

  function matches(index) {
    const { id, problem, text, step } = traces[index];
    const query = $("search").value.trim().toLowerCase();
    if ($("step").value && $("step").value !== String(step)) return false;
    if (query) searchable[index] ??= [id, problem, text].join("\n").toLowerCase();
    return !query || searchable[index].includes(query);
  }

  function filter(wanted = current) {
    const found = [...traces.keys()].filter(matches);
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
    start: filter,
    step: (by) => open(listed[listed.indexOf(current) + by] ?? current),
    showStepNear(step) {
      if (!steps.length) return;
      $("step").value = steps.reduce((a, b) => (Math.abs(b - step) < Math.abs(a - step) ? b : a));
      filter();
    },
  };
}
