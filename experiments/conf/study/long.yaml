# @package _global_
# 24 lines of which 6 matter, and so many slips that about half of the groups are all wrong.
defaults:
  - /experiment/demo_long
  - short
