# @package _global_
# A control: the recipe with no reference. What it gains, the model's own confidence gives.
defaults:
  - /recipe/recommended

name: withheld
estimator:
  withheld: true
