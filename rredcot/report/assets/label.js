// The data set's label: where the first error is, or that there is none.

const FLAG = "⚑";

const isSound = (version) => version.first_error === -1;

const hasError = (version) => Boolean(version.error_span) || (version.first_error ?? -1) >= 0;

/** The first and last segment that the error touches. The tail counts as one more segment. */
function errorSegments({ boundaries, count, error_span: span }) {
  return span && overlapping([...boundaries.slice(0, count + 1), Infinity], ...span);
}

/** The tokens that a plot covers. The error may be at an EOS, which has no text. */
const plottedTokens = ({ boundaries, error_span: span }) =>
  Math.max(boundaries.at(-1), span?.[1] ?? 0);

function errorPlace(version) {
  const { boundaries, error_span: span, count } = version;
  const [first, last] = errorSegments(version) ?? [];
  if (first === undefined) return "";
  const end = Math.min(last + 1, count);
  const places = [];
  if (first < end) places.push(first + 1 < end ? `segments ${first + 1}–${end}` : `segment ${end}`);
  if (last === count) places.push("after the thinking");
  // Records do not say where in its text a token lies, so the text is marked by whole segments.
  const exact = boundaries[first] === span[0] && (last === count || boundaries[last + 1] <= span[1]);
  return `${exact || first === end ? "" : "within "}${places.join(" and ")}`;
}

function drawLabel(version, { alone }) {
  // Two columns number their segments differently.
  const place = version.error_span ? alone && errorPlace(version) : `the data set's step ${version.first_error + 1}`;
  $("sound").hidden = !isSound(version);
  $("error").hidden = !hasError(version);
  $("error").disabled = !version.error_span;
  $("error").replaceChildren(
    `${FLAG} `,
    html("span", { class: "in-error" }, "Labelled first error"),
    place ? `: ${place}` : "",
  );
}

function labelInList(version) {
  if (isSound(version)) return [" · no error"];
  return hasError(version) ? [" · ", html("b", { class: "flag" }, `${FLAG} error`)] : [];
}

/** A frame around the error's part of the list's strip. */
function errorInStrip(version) {
  if (!version.error_span) return [];
  const [from, to] = version.error_span.map(scale([0, plottedTokens(version)], [0, 100]));
  return [html("b", { class: "error-frame", style: `left: ${from}%; width: ${to - from}%` })];
}
