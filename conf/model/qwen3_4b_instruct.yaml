# It writes no think tags.
defaults: [hf, _self_]
path: Qwen/Qwen3-4B-Instruct-2507 # The Hub id; a local copy can take its place.
sampling: {temperature: 0.7, top_p: 0.8, top_k: 20} # As its publisher advises.
