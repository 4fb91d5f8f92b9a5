# @package analysis
# The rows of the gradient table in docs/results.md, beside the run's own method.
defaults:
  - /estimator@others.subgoals.estimator: subgoals
  - /sigma@others.subgoals.sigma: bounded
  - /estimator@others.baseline.estimator: reference_neutral
  - /estimator@others.gae.estimator: reference_neutral
  - /estimator@others.baseline_subgoals.estimator: subgoals

others:
  subgoals:
    _target_: rredcot.Method
    segmenter: ${segmenter}
  baseline:
    _target_: rredcot.Method
    segmenter: {_target_: rredcot.credit.segmenters.Lines}
    sigma: {_target_: rredcot.credit.baseline.Baseline}
  gae:
    _target_: rredcot.Method
    segmenter: {_target_: rredcot.credit.segmenters.Lines}
    sigma: {_target_: rredcot.credit.baseline.Baseline, gae_lambda: 0.5}
  baseline_subgoals:
    _target_: rredcot.Method
    segmenter: {_target_: rredcot.credit.segmenters.Lines}
    sigma: {_target_: rredcot.credit.baseline.Baseline}
