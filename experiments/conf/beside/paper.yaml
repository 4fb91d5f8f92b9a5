# @package analysis
# The paper's estimator beside the run's own, for analysis=errors and analysis=foresight.
defaults:
  - /estimator@others.reference.estimator.neutral: reference_neutral

others:
  reference:
    _target_: rredcot.Method
    estimator: {_target_: experiments.readings.Both}
    sigma: {_target_: rredcot.credit.sigma.L1}
