# Its template prefills <think>.
defaults: [hf, _self_]
path: Qwen/Qwen3-4B-Thinking-2507 # The Hub id; a local copy can take its place.
sampling: {temperature: 0.6, top_p: 0.95, top_k: 20} # As its publisher advises.
