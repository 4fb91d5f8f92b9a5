"""What a training run will need, worked out with no weights and no GPU."""
