# Multimodal, with sliding windows, and gated on the Hub. It writes no think tags.
defaults: [hf, _self_]
path: google/gemma-3-4b-it # The Hub id; a local copy can take its place.
sampling: {temperature: 1.0, top_p: 0.95, top_k: 64} # For evaluation.
