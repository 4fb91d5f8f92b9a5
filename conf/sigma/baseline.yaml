# @package _global_
# Ours: each token gets the reward minus V, a fit on what came before it. It cannot bias the gradient.
defaults:
  - override /segmenter: lines # The default's cuts depend on later text.
  - override /objective: dr_grpo # The grpo loss would bias the baseline.

sigma:
  _target_: rredcot.credit.baseline.Baseline
  gae_lambda: 1.0 # Below 1, later values stand in for the reward: less noise, and some bias.
  memory: 1024 # How many of the latest rollouts V is fitted on.
  ridge: 10.0 # The penalty on the fit's weights.
  # Where the siblings tie, a V within this share of the rewards' range of theirs becomes theirs.
  # Most tied groups then have no advantage, so 0.3 saves time.
  tie_margin: 0.0
