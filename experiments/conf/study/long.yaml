# @package _global_
# 20 lines of which 5 matter, and so many slips that many groups are all wrong.
defaults:
  - /experiment/demo_long
  - short
