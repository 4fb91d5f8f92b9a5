// What each name on the page means. The key and the tooltips both read it from here.

const VALUE_MEANINGS = new Map([
  ["answer", "How likely the model is to give the reference answer if it stops thinking here. By default a log-probability."],
  ["solution", "How likely the model is to write the reference solution from here. By default a log-probability."],
  ["mc", "The fraction of continuations sampled from here that end in the right answer."],
]);
const OWN_ANSWER_VALUE =
  "How likely the model is to give its own final answer if it stops thinking here. By default a log-probability.";

const TERM_MEANINGS = new Map([
  ["reached", "Positive where the segment is the first to reach a number of the reference."],
  ["strayed", "Negative where it brings in a number that neither the problem nor the reference has."],
  ["doubt", "Negative where its mathematics surprises the model, once that has read the reference."],
  ["loo", "How much likelier the later segments are with this segment than without it."],
  ["gradient", "How sensitive the completion's log-probability is to the segment's tokens."],
  ["prm", "A process reward model's probability that the segment is right, minus ½."],
]);

const TOOL_MEANINGS = [
  ["turn", "One message of the model. It may end in a call to a tool, which is trained on like its other text."],
  ["reply", "What the tool returned. It belongs to the segment of its call, but is not trained on, so it has no colour and no bar."],
];

const readsOwnAnswer = ({ estimator }) => estimator.startsWith("own_answer");

/** Outside training there is no group to compare with, and the records say 1. */
const isAdvantageAssumed = ({ step, reward, advantage }) =>
  step === null && reward === null && advantage === 1;

/** False where no estimator scored the trace. */
const hasDelta = ({ terms, delta }) => Object.keys(terms).length > 0 || delta.some(Boolean);

/** A fitted baseline splits no advantage, and an advantage of 0 has no fractions. */
const hasSigma = ({ baseline, advantage }) => !baseline && advantage !== 0;

function rolloutAdvantageMeaning(version) {
  if (isAdvantageAssumed(version)) {
    return "What GRPO would give every token. This trace was scored outside training, with no group, so +1 is assumed even if it is wrong.";
  }
  if (version.baseline) return "The reward minus the mean reward of the group's other rollouts.";
  return "What GRPO would give every token: the rollout's reward, measured against its group's.";
}

function deltaMeaning(version) {
  const start = "The estimator's score for a segment: the sum of its terms.";
  const terms = Object.keys(version.terms);
  if (version.baseline) return `${start} It only helps to predict V for later segments.`;
  if (readsOwnAnswer(version) || terms.includes("loo") || terms.includes("gradient")) {
    return `${start} It is high where the segment led to this outcome, right or wrong.`;
  }
  const isBuiltIn = terms.every((name) => VALUE_MEANINGS.has(name) || TERM_MEANINGS.has(name));
  return isBuiltIn ? `${start} Above 0 the segment helped, and below 0 it hurt.` : start;
}

function termMeanings(version) {
  const values = Object.keys(version.values).map((name) => {
    if (name === "answer" && readsOwnAnswer(version)) return ["answer value", OWN_ANSWER_VALUE];
    return [`${name} value`, VALUE_MEANINGS.get(name) ?? "The estimator's value of the text so far."];
  });
  const terms = Object.keys(version.terms).map((name) => {
    const meaning = Object.hasOwn(version.values, name)
      ? `How much the ${name} value changes across the segment.`
      : (TERM_MEANINGS.get(name) ?? "One part of δ.");
    return [`${name} term`, meaning];
  });
  return [...values, ...terms];
}

function advantageMeanings(version) {
  const inLoss = "What each token of the segment gets in the loss";
  const fromTokens = ["segment advantage", "The token advantage × the segment's fraction of the tokens."];
  if (version.baseline) {
    return [
      ["V", "The reward expected before a segment, by a small model fitted on earlier batches. Until that helps, V is the mean reward of the group's other rollouts."],
      ["token advantage", `${inLoss}: the reward minus V, or its GAE form if sigma.gae_lambda is below 1.`],
      fromTokens,
    ];
  }
  if (!hasSigma(version)) return [["token advantage", `${inLoss}.`], fromTokens];
  return [
    ["σ", "The segment's fraction of the rollout advantage, computed from δ. Where that advantage is negative, a large σ is blame."],
    ["segment advantage", "σ × the rollout advantage."],
    ["token advantage", `${inLoss}: the segment advantage ÷ the segment's fraction of the thinking tokens.`],
  ];
}

function openingMeanings(version) {
  const whole = version.baseline ? "completion" : "thinking";
  return [
    ["segment", `A piece of the ${whole} whose tokens share one advantage. The chart has a bar for each, as wide as its tokens.`],
    ...(version.parts.length ? TOOL_MEANINGS : []),
    ["rollout advantage", rolloutAdvantageMeaning(version)],
    ["estimator", "The method that scores the segments."],
  ];
}

const creditMeanings = (version) => [
  ...(hasDelta(version) ? [["δ", deltaMeaning(version)]] : []),
  ...advantageMeanings(version),
  ["change from GRPO", "The token advantage minus the rollout advantage."],
];

/** Name -> meaning, for all that is shown of `version`. */
const meanings = (version) =>
  new Map([...openingMeanings(version), ...termMeanings(version), ...creditMeanings(version)]);

/** `name`, with its meaning as a tooltip. */
const explained = (version, name) => html("dfn", { title: meanings(version).get(name) }, name);

const keyEntry = (name, meaning) =>
  html("div", {}, html("dt", {}, name), " ", html("dd", {}, meaning));

function colourSentence(shadedBy) {
  const [blue, orange] = [html("mark", { class: "blue" }, "Blue"), html("mark", {}, "orange")];
  if (shadedBy.endsWith(" advantage")) {
    return [blue, " text is made more likely by training, and ", orange, " text less likely."];
  }
  if (shadedBy === "change from GRPO") {
    return [blue, " text gets a higher advantage than under GRPO, and ", orange, " text a lower one."];
  }
  return [blue, ` text has a positive ${shadedBy}, and `, orange, " text a negative one."];
}

/** Explain the `versions` on show. Where they differ, each meaning names its estimator. */
function drawKey(versions, shadedBy) {
  const known = versions.map(meanings);
  // Both columns' values and terms come before the δ that sums them.
  const steps = [openingMeanings, termMeanings, creditMeanings];
  const names = steps.flatMap((step) => versions.flatMap(step)).map(([name]) => name);
  const entries = [...new Set(names)].flatMap((name) => {
    const said = known.map((each) => each.get(name));
    const distinct = [...new Set(said.filter(Boolean))];
    return distinct.map((meaning) => {
      const whose = distinct.length > 1 ? ` (${versions[said.indexOf(meaning)].estimator})` : "";
      return keyEntry(name + whose, meaning);
    });
  });
  $("key-names").replaceChildren(...entries);
  $("key-colours").replaceChildren(...colourSentence(shadedBy));
}
