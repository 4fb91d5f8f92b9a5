# @package _global_
# The paper's estimator under the recipe's rule, which turns no token's sign.
defaults:
  - paper
  - override /sigma: bounded

name: bounded
