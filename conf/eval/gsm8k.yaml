# GSM8K's test set. A local copy goes in eval.benchmarks.gsm8k.path.
defaults:
  - auto
  - /dataset@benchmarks.gsm8k: gsm8k_test
  - _self_
