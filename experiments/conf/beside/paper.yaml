# @package analysis
# The paper's estimator beside the run's own, for analysis=errors and analysis=foresight.
defaults:
  - /estimator@others.reference.estimator.neutral: reference_neutral

others:
  reference:
    _target_: rredcot.Method
    estimator: {_target_: experiments.readings.Both}
