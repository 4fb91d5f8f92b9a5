# @package _global_
# A control: the paper's δ, on the wrong segments.
defaults:
  - override /estimator: reference
  - override /sigma: l1

name: shuffled
estimator: {_target_: experiments.study.controls.Shuffled}
