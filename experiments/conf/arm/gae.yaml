# @package _global_
# The fitted baseline with GAE, which gives up being unbiased for less noise.
defaults: [baseline, _self_]

name: gae
sigma:
  gae_lambda: 0.5
