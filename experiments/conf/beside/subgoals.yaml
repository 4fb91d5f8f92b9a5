# @package analysis
# +recipe=subgoals beside the run's own method, for analysis=gradient.
defaults:
  - /estimator@others.subgoals.estimator: subgoals
  - /sigma@others.subgoals.sigma: bounded

others:
  subgoals:
    _target_: rredcot.Method
    segmenter: ${segmenter}
