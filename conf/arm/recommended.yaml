# @package _global_
# As +recipe=recommended.
defaults:
  - /recipe/recommended

name: recommended
