# A process reward model against RREDCoT, its two terms, and the outcome.
defaults:
  - agreement
  - /estimator@prm: prm
  - _self_
_target_: rredcot.analysis.agreement.RewardModel
