// What each name on the page means. The key and the tooltips both read it from here.

const VALUE_MEANINGS = new Map([
  ["answer", "How likely the model is to give the reference answer if it stops thinking here. By default a log-probability."],
  ["solution", "How likely the model is to write the reference solution from here. By default a log-probability."],
  ["mc", "The fraction of continuations sampled from here that end in the right answer."],
]);
const OWN_ANSWER_VALUE =
  "How likely the model is to give its own final answer if it stops thinking here. By default a log-probability.";

const TERM_MEANINGS = new Map([
  ["reached", "Positive where the segment is the first to write a number that the reference solution or answer has."],
  ["answer", "Positive where the segment is the first to write the reference answer's number."],
  ["strayed", "Negative where the segment brings in a number that neither the problem nor the reference has."],
  ["doubt", "Negative where the segment's mathematics surprises the model, once that has read the reference."],
  ["loo", "How much likelier the later segments are with this segment than without it."],
  ["gradient", "How sensitive the completion's log-probability is to the segment's tokens."],
  ["prm", "A process reward model's probability that the segment is right, minus ½."],
]);

const RULE_MEANINGS = new Map([
  ["l1", "σ = δ ÷ the sum of all segments' |δ|."],
  ["l1_conserving", "σ = δ ÷ the sum of all segments' |δ|, plus an equal amount for each token, which brings the total of σ to 1."],
  ["l1_abs", "σ = |δ| ÷ the sum of all segments' |δ|."],
  ["literal", "σ = δ ÷ the sum of all segments' |δ|, whatever the sign of the rollout advantage."],
  ["softmax", "σ is the softmax of δ over the segments."],
  ["centered", "σ is the segment's fraction of the thinking tokens, plus a correction that follows δ and adds up to 0."],
  ["bounded", "Each token gets the rollout advantage times a weight, by default between 1/5 and 5, which grows with its segment's δ. So all text has the sign of the rollout advantage."],
  ["additive", "Each segment gets GRPO's part of the rollout advantage, plus a multiple of δ ÷ the sum of all segments' |δ|."],
]);
const RULES_THAT_FLIP = ["l1", "l1_conserving", "softmax", "centered", "bounded"];

const EPISODE_MEANINGS = [
  ["turn", "One message of the model: any thinking, and then a call of a tool or the answer. The number beside each part is the mean token advantage of its tokens."],
  ["reply", "What the tool returned, in a grey box. It counts towards the δ of its call, but is not trained on, so it has no colour and leaves a gap among the bars."],
  ["call, never answered", "The episode ended here: the call was malformed, or it or its reply went over a limit on calls or tokens. It is trained on like any other text."],
];
const PREFIX_MEANING =
  "The start of the reference solution, in a grey box. The sampler gave it to the rollout to continue. It is not trained on, and the chart and the counts of tokens begin after it.";

const readsOwnAnswer = ({ estimator }) => estimator.startsWith("own_answer");

/** Whether δ says that a segment led to the rollout's own outcome, and not that it was good. */
const isAttribution = (version) =>
  readsOwnAnswer(version) || "loo" in version.terms || "gradient" in version.terms;

/** Outside training there is no group to compare with, and the records say 1. */
const isAdvantageAssumed = ({ step, reward, advantage }) =>
  step === null && reward === null && advantage === 1;

/** False where no estimator scored the trace. */
const hasDelta = ({ terms, delta }) => Object.keys(terms).length > 0 || delta.some(Boolean);

/** The fitted baseline divides no advantage among the segments, and one of 0 cannot be divided. */
const hasSigma = (version) => !isBaseline(version) && version.advantage !== 0;

/** The records of earlier releases may not name theirs. */
const hasRule = (version) => version.rule && !isBaseline(version);

function methodMeaning(version) {
  const { method, estimator } = version;
  if (method === "GRPO") return "GRPO gives every token the rollout advantage.";
  const named = estimator && estimator !== method ? `The estimator, ${estimator},` : "An estimator";
  if (isBaseline(version)) {
    const help = hasDelta(version) ? ` ${named} only helps to predict the reward.` : "";
    return `With the fitted baseline (sigma=baseline), each token gets the reward minus the reward that was expected before its segment. So once the outcome looks settled, later text gets little blame or credit.${help}`;
  }
  return `Where GRPO gives every token the rollout advantage, this method divides it among the segments. ${named} scores each segment with δ, and a rule turns δ into σ.`;
}

function ruleMeaning(version) {
  const { rule } = version;
  if (!RULE_MEANINGS.has(rule)) return `${rule} is your own rule, which turns δ into σ.`;
  const flip = " Where the rollout advantage is negative, −δ is used, so that a low δ gets the blame.";
  const flips = RULES_THAT_FLIP.includes(rule) && !isAttribution(version);
  return `${rule}: ${RULE_MEANINGS.get(rule)}${flips ? flip : ""}`;
}

function rolloutAdvantageMeaning(version) {
  if (isAdvantageAssumed(version)) {
    return "What GRPO would give every token. This trace was scored outside training, with no group, so +1 is assumed even if it is wrong.";
  }
  if (isBaseline(version)) return "The reward minus the mean reward of the other rollouts of this problem.";
  return "What GRPO would give every token: how far the reward is above or below that of the problem's group of rollouts.";
}

function deltaMeaning(version) {
  let start = "The estimator's score for a segment: the sum of its terms.";
  if (isBaseline(version)) return `${start} It only feeds the expected reward of later segments, so its sign need not be that of the token advantage.`;
  if ("doubt" in version.terms) start += " These are weighted most where the trace turns from reaching the reference's numbers to straying.";
  const end = "Training goes by the token advantage, whose sign can differ from δ's.";
  if (isAttribution(version)) return `${start} It is high where the segment led to this outcome, right or wrong. ${end}`;
  const isBuiltIn = Object.keys(version.terms).every((name) => VALUE_MEANINGS.has(name) || TERM_MEANINGS.has(name));
  return isBuiltIn ? `${start} The higher it is, the better the estimator finds the segment. ${end}` : `${start} ${end}`;
}

function openingMeanings(version) {
  const thinking = ["thinking", "All that the model wrote before its final answer or last call. The tokens after it get the rollout advantage."];
  return [
    ["method", methodMeaning(version)],
    ...(isBaseline(version) ? [] : [thinking]),
    ["segment", `A piece of the ${isBaseline(version) ? "trace" : "thinking"} whose tokens get one token advantage.`],
    ...(version.parts.length ? EPISODE_MEANINGS : []),
    ...(version.prefix ? [["given prefix", PREFIX_MEANING]] : []),
    ["rollout advantage", rolloutAdvantageMeaning(version)],
  ];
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
  if (isBaseline(version)) {
    return [
      ["expected reward", "The reward that a small model, fitted on earlier training steps, predicts from the text before a segment. It is the mean reward of the problem's other rollouts until that model helps, and may also be where those tie. Its curve ends at the actual reward."],
      ["token advantage", `${inLoss}: the reward minus the expected reward. With sigma.gae_lambda below 1, it is GAE's estimate of that.`],
    ];
  }
  const perToken = ["token advantage", `${inLoss}: the segment advantage × all thinking tokens ÷ the segment's tokens.`];
  if (!hasSigma(version)) return [["segment advantage", "What the segment gets as a whole."], perToken];
  return [
    ["σ", "What the rollout advantage is multiplied by for this segment. Where that advantage is negative, a large σ is blame. A negative σ, which some rules give, pushes the segment the opposite way to its rollout."],
    ["segment advantage", "σ × the rollout advantage, unless objective.max_token_weight caps it."],
    perToken,
  ];
}

const creditMeanings = (version) => [
  ...(hasDelta(version) ? [["δ", deltaMeaning(version)]] : []),
  ...(hasRule(version) ? [["rule", ruleMeaning(version)]] : []),
  ...advantageMeanings(version),
  ["change from GRPO", "The token advantage minus the rollout advantage."],
];

// In the order in which the numbers are computed.
const KEY_SECTIONS = [openingMeanings, termMeanings, creditMeanings];

/** Name -> meaning, for all that is shown of `version`. */
const meanings = (version) => new Map(KEY_SECTIONS.flatMap((section) => section(version)));

/** `text`, with the meaning of `name` as a tooltip. */
const explained = (version, name, text = name) => html("dfn", { title: meanings(version).get(name) }, text);

function colourSentence(shadedBy) {
  const [blue, orange] = [html("mark", { class: "blue" }, "blue"), html("mark", {}, "orange")];
  const start = `Colour shows ${shadedBy === "δ" ? "" : "the "}${shadedBy}: `;
  if (shadedBy.endsWith(" advantage")) {
    return [start, "training makes ", blue, " text more likely, and ", orange, " text less likely."];
  }
  if (shadedBy === "change from GRPO") {
    return [start, blue, " text gets a higher token advantage than under GRPO, and ", orange, " text a lower one."];
  }
  return [start, blue, " is positive, and ", orange, " negative. Training goes by the token advantage instead."];
}

/** Explain the `versions` on show. Where they differ, each meaning names its method. */
function drawKey(versions, shadedBy) {
  const known = versions.map(meanings);
  const names = KEY_SECTIONS.flatMap((section) => versions.flatMap(section)).map(([name]) => name);
  const entries = [...new Set(names)].flatMap((name) => {
    const said = known.map((each) => each.get(name));
    const distinct = [...new Set(said.filter(Boolean))];
    return distinct.map((meaning) => {
      const whose = distinct.length > 1 ? ` (${versions[said.indexOf(meaning)].method})` : "";
      return html("div", {}, html("dt", {}, name + whose), " ", html("dd", {}, meaning));
    });
  });
  $("key-names").replaceChildren(...entries);
  $("key-colours").replaceChildren(...colourSentence(shadedBy));
}
