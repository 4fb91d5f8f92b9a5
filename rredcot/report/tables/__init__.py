"""The paper's result tables."""
