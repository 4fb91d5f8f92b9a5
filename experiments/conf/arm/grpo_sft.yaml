# @package _global_
# A control: GRPO that also sees the reference solutions.
defaults:
  - override /estimator: none

name: grpo_sft
objective: {supervised_weight: 1.0}
