# What does credit do to the gradient, beside GRPO? This is the check before a long run.
# Advantages are leave-one-out, and divided by no SD or length. A rule that learns is fitted on the
# other problems. An unbiased rule's signal is taken as 1, and `measured_signal` has the estimate.
_target_: rredcot.analysis.gradient.GradientStudy
rollouts: 24 # Sampled for each row, unless the rows have completions.
scored: 8 # Of those, how many get credit and form groups. The rest say where the gradient points.
group_size: ${trainer.num_generations}
parameters: head # A map before the LM head, which needs no backward pass; or all, for a tiny model.
others: # Name → a method to measure beside the run's.
  baseline_alone: # With no reference. None of these three needs a pass through the model.
    _target_: rredcot.Method
    segmenter: {_target_: rredcot.credit.segmenters.Lines}
    estimator: {_target_: rredcot.credit.estimators.none.NoEstimator}
    sigma: {_target_: rredcot.credit.baseline.Baseline}
  baseline_numbers:
    _target_: rredcot.Method
    segmenter: {_target_: rredcot.credit.segmenters.Lines}
    estimator: {_target_: rredcot.credit.estimators.numbers.Numbers}
    sigma: {_target_: rredcot.credit.baseline.Baseline}
  baseline_numbers_margin: # The same, but the update can skip most tied groups.
    _target_: rredcot.Method
    segmenter: ${..baseline_numbers.segmenter}
    estimator: ${..baseline_numbers.estimator}
    sigma: {_target_: rredcot.credit.baseline.Baseline, tie_margin: 0.3}
store: outputs/continuations # Rollouts, scores and gradients are saved here, and shared between studies.
