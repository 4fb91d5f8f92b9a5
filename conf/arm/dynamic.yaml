# @package _global_
# GRPO with fresh prompts in place of groups that tie.
defaults:
  - override /estimator: none
  - override /sampler: dynamic

name: dynamic
