# @package analysis
# The rows of the gradient table in docs/results.md, beside the run's own method and the study's.
defaults:
  - /estimator@others.subgoals.estimator: subgoals
  - /sigma@others.subgoals.sigma: bounded
  - /estimator@others.baseline_probes.estimator: reference_neutral
  - /estimator@others.gae.estimator: reference_neutral

others:
  subgoals:
    _target_: rredcot.Method
    segmenter: ${segmenter}
  baseline_numbers:
    segmenter: ${..baseline_alone.segmenter}
  baseline_probes:
    _target_: rredcot.Method
    segmenter: ${..baseline_alone.segmenter}
    sigma: {_target_: rredcot.credit.baseline.Baseline}
  gae:
    _target_: rredcot.Method
    segmenter: ${..baseline_alone.segmenter}
    sigma: {_target_: rredcot.credit.baseline.Baseline, gae_lambda: 0.5}
