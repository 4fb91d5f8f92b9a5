"""Training on TRL. Start at `RREDCoTTrainer` in trainer.py."""
