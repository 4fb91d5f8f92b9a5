# @package _global_
# A harder generated task: of 20 lines only 5 matter, and many groups are all wrong.
model: {chains: 4, steps: 5, slip_rate: 0.3, updates: 2000}
dataset: {chains: 4, steps: 5}
