"""Segment-level reward redistribution for RL fine-tuning of reasoning models."""
