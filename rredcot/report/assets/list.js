// The list of traces and its filters.

function listEntry(trace) {
  const { versions } = trace;
  const [first] = versions;
  const where = trace.step === null ? "" : ` · step ${trace.step}`;
  const length = ` · ${counted(sum(first.own_tokens), "token")}`;
  const facts = [verdictMark(trace), trace.truncated ? " · cut off" : "", where, ...labelInList(first), trace.prefix && " · prefix", length];
  const strips = versions.slice(0, 4).map((version) =>
    html("i", { title: `Token advantages: ${version.method}`, style: `background: ${strip(version)}` }),
  );
  const title = html("span", { class: "clipped" });
  const entry = html(
    "button",
    { type: "button", title: trace.id, tabindex: -1 },
    title,
    html("span", { class: "clipped muted" }, ...facts),
    html("span", { class: "strips" }, ...strips, ...errorInStrip(first)),
  );
  // Typesetting thousands of problems at once would hold up the page.
  title.append((trace.problem || trace.id).slice(0, 100));
  new IntersectionObserver((changes, observer) => {
    if (!changes.at(-1).isIntersecting) return;
    title.replaceChildren(oneLine(trace.problem || trace.id));
    observer.disconnect();
  }).observe(entry);
  return entry;
}

/** Calls `onOpen` with the index of each trace that is chosen, or null for none, and `onFilter` after each filter. */
function traceList(traces, onOpen, onFilter) {
  const entries = traces.map(listEntry);
  const tabs = [...$("verdicts").children];
  const steps = [...new Set(traces.map(({ step }) => step))].filter((step) => step !== null);
  let outcome = "all";
  let listed = [];
  let current;

  function open(index) {
    if (index !== current) {
      entries[current]?.removeAttribute("aria-current");
      entries[index]?.setAttribute("aria-current", true);
      current = index;
      onOpen(index);
    }
    // The whole list is one tab stop.
    const stop = entries[current ?? listed[0]];
    $("list").querySelector("[tabindex='0']")?.setAttribute("tabindex", -1);
    stop?.setAttribute("tabindex", 0);
    if ($("list").contains(document.activeElement)) stop.focus({ preventScroll: true });
    fitWindow();
    revealCurrent();
  }

  const step = (by) => open(listed[listed.indexOf(current) + by] ?? current);

  const currentOffset = () =>
    entries[current] ? offsetOutside(entries[current].getBoundingClientRect(), $("list")) : [0, 0];

  const revealCurrent = () => $("list").scrollBy(...currentOffset());

  /** End the list at the window's lower edge, however much of the page's head still shows. */
  function fitWindow() {
    const wasInView = currentOffset().every((pixels) => Math.abs(pixels) < 1);
    const above = Math.max(0, $("viewer").getBoundingClientRect().top);
    $("list").parentNode.style.setProperty("--above", `${above}px`);
    if (wasInView) revealCurrent();
  }

  /** List the traces that pass the filters, and open `wanted`. By default that is the current one, or else the first. */
  function filter(wanted) {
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
    $("nothing").textContent = "No trace matches these filters.";
    if (wanted === undefined) wanted = listed.includes(current) ? current : (listed[0] ?? null);
    open(wanted);
    onFilter(step ? Number(step) : null);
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
  $("list").onkeydown = (event) => {
    const by = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!by) return;
    event.preventDefault();
    step(by);
  };

  return {
    fitWindow,
    step,
    /** Open the trace of an address such as "#12", without the filters if they hide it. */
    show(address) {
      const index = Number(address.slice(1)) - 1;
      if (!listed.includes(index)) [outcome, $("step").value, $("search").value] = ["all", "", ""];
      filter(traces[index] ? index : null);
      if (!traces[index]) $("nothing").textContent = `There is no trace ${address}. The last is #${traces.length}.`;
    },
    showStepNear(step) {
      if (!steps.length) return;
      $("step").value = steps.reduce((a, b) => (Math.abs(b - step) < Math.abs(a - step) ? b : a));
      filter();
    },
  };
}
