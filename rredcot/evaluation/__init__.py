"""Scoring a model on benchmarks: avg@k, pass@k, maj@k, their intervals, and the LLM judge."""
