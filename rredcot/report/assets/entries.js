// From the page's data to traces. Each of a trace's `versions` is whole: text, facts and credit.

function unpack({ versions, ...shared }) {
  const labelled = versions.filter((other) => other.first_error !== null || other.error_span);
  const whole = versions.map((version) => {
    const { cuts } = version;
    const segments = cuts.slice(1).map((end, t) => shared.text.slice(cuts[t], end));
    // The label is the trace's, so a version without it borrows it.
    const lender = labelled.includes(version) ? version : (labelled[0] ?? version);
    const span = lender.tokens === version.tokens ? lender.error_span : null;
    return { ...shared, ...version, segments, first_error: lender.first_error, error_span: span };
  });
  return { ...shared, versions: whole };
}

/** The first and last segment that overlap [from, to), where `edges` are in tokens or letters. */
function overlapping(edges, from, to) {
  const count = edges.length - 1;
  const first = firstWhere(count, (t) => edges[t + 1] > from);
  const last = firstWhere(count, (t) => edges[t] >= Math.max(to, from + 1)) - 1;
  return first <= last ? [first, last] : null;
}

/** How many of segment `t`'s tokens the model wrote. The others are a tool's reply. */
const ownTokens = ({ boundaries, reply_tokens: replies }, t) =>
  boundaries[t + 1] - boundaries[t] - (replies[t] ?? 0);

function segmentAt(version, token) {
  return firstWhere(version.segments.length - 1, (t) => version.boundaries[t + 1] > token);
}

/** The segments of `other` that hold segment `t` of `version`, or just its token `token`. */
function counterpart(version, t, other, token = null) {
  // Two tokenizers count differently, but the text is the same.
  if (version.tokens !== other.tokens) {
    return overlapping(other.cuts, version.cuts[t], version.cuts[t + 1]);
  }
  const [from, to] = token === null ? version.boundaries.slice(t, t + 2) : [token, token + 1];
  return overlapping(other.boundaries, from, to);
}
