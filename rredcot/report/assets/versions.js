// From the page's data to traces. Each of a trace's `versions` is whole: text, facts and credit.

/**
 * A version has `count` segments. Any text after them, the tail, is shown as one more: it is in
 * `cuts` (by letter), `boundaries` (by token) and `token_advantages`, but has no δ or σ.
 */
function unpack({ versions, ...shared }) {
  const labelled = versions.filter((other) => other.first_error !== null || other.error_span);
  const whole = versions.map((version) => {
    const count = version.cuts.length - 1;
    if (version.cuts[count] < shared.text.length) {
      version.cuts.push(shared.text.length);
      version.boundaries.push(version.tokens);
      version.token_advantages.push(version.advantage);
    }
    // The label is the trace's, so a version without it borrows it.
    const lender = labelled.includes(version) ? version : (labelled[0] ?? version);
    const span = lender.tokens === version.tokens ? lender.error_span : null;
    return { ...shared, ...version, count, first_error: lender.first_error, error_span: span };
  });
  return { ...shared, versions: whole };
}

const isBaseline = ({ rule }) => rule === "baseline";

/** The fitted baseline's V before each segment. Empty if it is unknown, or was not used. */
const expectedRewards = (version) => (version.uniform_because ? [] : version.expected_rewards);

const isCall = ({ kind }) => kind === "action" || kind === "unanswered";

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/** The first and last segment that overlap [from, to), where `edges` are in tokens or letters. */
function overlapping(edges, from, to) {
  const count = edges.length - 1;
  const first = firstWhere(count, (t) => edges[t + 1] > from);
  const last = firstWhere(count, (t) => edges[t] >= Math.max(to, from + 1)) - 1;
  return first <= last ? [first, last] : null;
}

const segmentAt = ({ boundaries }, token) =>
  firstWhere(boundaries.length - 2, (t) => boundaries[t + 1] > token);

/** The segments of `other` that hold segment `t` of `version`, or just its token `token`. */
function counterpart(version, t, other, token = null) {
  // Two tokenizers count differently, but the text is the same.
  if (version.tokens !== other.tokens) {
    return overlapping(other.cuts, version.cuts[t], version.cuts[t + 1]);
  }
  const [from, to] = token === null ? version.boundaries.slice(t, t + 2) : [token, token + 1];
  return overlapping(other.boundaries, from, to);
}
