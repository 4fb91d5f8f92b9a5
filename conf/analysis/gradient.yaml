# What does credit do to the gradient, beside GRPO? This is the check before a long run.
_target_: rredcot.analysis.gradient.GradientStudy
rollouts: 24 # Sampled for each row, unless the rows have completions.
scored: 8 # Of those, how many get credit and form groups. The rest say where the gradient points.
group_size: ${trainer.num_generations}
parameters: head # A map before the LM head, which needs no backward pass; or all, for a tiny model.
others: # Name → a method to measure beside the run's.
  baseline_alone: # It costs no scoring.
    _target_: rredcot.Method
    segmenter: {_target_: rredcot.credit.segmenters.Lines}
    estimator: {_target_: rredcot.credit.estimators.none.NoEstimator}
    sigma: {_target_: rredcot.credit.baseline.Baseline}
store: outputs/continuations # Rollouts, scores and gradients are saved here, and shared between studies.
