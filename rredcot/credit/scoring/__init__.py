"""Log-probabilities of probes after every prefix of a trace."""
