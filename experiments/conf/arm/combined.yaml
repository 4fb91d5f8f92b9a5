# @package _global_
# The recipe and the supervised term at once.
defaults:
  - /recipe/recommended

name: combined
objective: {supervised_weight: 0.1, supervised_tokenwise: true} # As in +arm=supervised.
