# @package _global_
# The recipe and the supervised term at once.
defaults:
  - supervised
  - /recipe/recommended

name: combined
