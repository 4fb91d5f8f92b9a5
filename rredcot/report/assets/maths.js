// Formulas. Their trees come from mathml.py, which has checked every tag and attribute.

const LEAVES = { i: ["mi"], n: ["mn"], o: ["mo"], t: ["mtext"], f: ["mo", { stretchy: false }] };

const mathml = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/1998/Math/MathML", tag), attributes, children);

function buildMaths(tree) {
  if (typeof tree === "string") {
    const [tag, attributes] = LEAVES[tree[0]];
    return mathml(tag, attributes, tree.slice(1));
  }
  const [tag, ...children] = tree;
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  const isLeaf = Object.values(LEAVES).some(([leaf]) => leaf === tag);
  return mathml(tag, attributes, ...(isLeaf ? children : children.map(buildMaths)));
}

const formulasIn = (trace, part) =>
  trace.places[part].map(([start, end, index]) => {
    const [display, tree] = trace.formulas[index];
    return { start, end, display, tree };
  });

/** A formula both drawn, over `backdrop`, and as its `source`. The style shows one of the two. */
function formulaElement({ start, display, tree }, source, backdrop = []) {
  const maths = mathml("math", { displaystyle: display }, buildMaths(tree));
  const kind = display ? "drawn display" : "drawn";
  const drawn = html("span", { class: kind }, ...backdrop, html("span", { class: "ink" }, maths));
  const element = sourceElement(start, source);
  element.prepend(drawn);
  return element;
}

const sourceElement = (start, source) =>
  html("span", { class: "formula", "data-at": start }, html("span", { class: "source" }, ...source));

/** The problem, the answer or the solution. */
function withMaths(trace, part) {
  const nodes = [];
  let done = 0;
  for (const formula of formulasIn(trace, part)) {
    const { start, end } = formula;
    nodes.push(trace[part].slice(done, start), formulaElement(formula, [trace[part].slice(start, end)]));
    done = end;
  }
  return [...nodes, trace[part].slice(done)].filter(Boolean);
}

/** Whether `element` is outside the hidden form of a formula. It needs no layout to tell. */
const isShown = (element) => !element.closest(element.closest(".raw") ? ".drawn" : ".source");

function toggleAllSource() {
  const raw = $("trace").classList.toggle("raw");
  $("latex").setAttribute("aria-pressed", raw);
  for (const formula of $("trace").querySelectorAll(".formula.raw")) formula.classList.remove("raw");
}

/** A click turns one formula over, in both columns so that their lines stay level. */
function toggleSource(event) {
  const formula = event.target.closest(".formula");
  if (!formula || $("trace").matches(".raw") || !getSelection().isCollapsed) return;
  const scope = formula.closest("#columns, #problem, #answer, #solution");
  for (const twin of scope.querySelectorAll(`.formula[data-at="${formula.dataset.at}"]`)) {
    twin.classList.toggle("raw");
  }
}
