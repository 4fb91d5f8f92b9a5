# @package _global_
# As +recipe=subgoals.
defaults:
  - /recipe/subgoals

name: subgoals
