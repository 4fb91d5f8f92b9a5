# Segmenters, cues and term weights, by agreement with Monte Carlo and by cost.
defaults:
  - agreement
  - _self_
_target_: rredcot.analysis.design.Design
segmenters: # Each is tried in place of the run's own.
  hybrid_5: {_target_: rredcot.credit.segmenters.Hybrid, max_segments: 5}
  keyword_5: {_target_: rredcot.credit.segmenters.Keyword, max_segments: 5, separator: "\n"}
  entropy_5: {_target_: rredcot.credit.segmenters.Entropy, max_segments: 5}
  fixed_5: {_target_: rredcot.credit.segmenters.Fixed, k: 1, max_segments: 5}
cues: # Each changes some of the model's cues.
  no_solution_cue: {solution: ""}
  sentences: {answer: "\nSo the answer is \\boxed{", solution: "\nLet me start again.\n"}
estimators: # Each is tried in place of the run's own.
  answer_only: {_target_: rredcot.credit.estimators.reference.Reference, solution_weight: 0}
  solution_only: {_target_: rredcot.credit.estimators.reference.Reference, answer_weight: 0}
  solution_mean: {_target_: rredcot.credit.estimators.reference.Reference, solution_mean: true}
  probability: {_target_: rredcot.credit.estimators.reference.Reference, space: probability}
  joint: {_target_: rredcot.credit.estimators.reference.Reference, joint: true}
