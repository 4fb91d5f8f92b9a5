"""Training on TRL. No other package touches its private names."""
