"""The tools that a model may call between its turns."""
