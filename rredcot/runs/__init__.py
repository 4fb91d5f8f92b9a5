"""A run as a folder, a set of processes and a W&B page."""
