"""Ways to get δ, how much each segment changed the value of a trace. One a file."""
