# @package analysis
# The fitted baseline with the paper's probes as its features, for analysis=gradient.
defaults:
  - /estimator@others.baseline_probes.estimator: reference_neutral
  - /estimator@others.gae.estimator: reference_neutral

others:
  baseline_probes:
    _target_: rredcot.Method
    segmenter: ${..baseline_alone.segmenter}
    sigma: {_target_: rredcot.credit.baseline.Baseline}
  gae:
    _target_: rredcot.Method
    segmenter: ${..baseline_alone.segmenter}
    sigma: {_target_: rredcot.credit.baseline.Baseline, gae_lambda: 0.5}
