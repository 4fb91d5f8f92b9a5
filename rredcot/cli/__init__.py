"""The command line: its config, and the tasks. No other folder sees the whole config."""
