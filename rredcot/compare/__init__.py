"""Whether a method beats GRPO: arms trained on the same prompts, and their paired differences."""
