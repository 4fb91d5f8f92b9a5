"""A run: its folder, what makes it the same run, its processes, and where it logs."""
