"""Generation by vLLM or transformers behind one small interface."""
