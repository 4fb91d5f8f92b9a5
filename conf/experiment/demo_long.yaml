# @package _global_
# A harder generated task: of 24 lines only 6 matter, and many groups are all wrong.
model: {chains: 4, steps: 6, slip_rate: 0.3, updates: 2200}
dataset: {chains: 4, steps: 6}
