# Multimodal, with linear attention in most layers. Its text model is trained.
defaults: [hf, _self_]
path: Qwen/Qwen3.5-4B # The Hub id; a local copy can take its place.
sampling: {temperature: 0.6, top_p: 0.95, top_k: 20} # Those of Qwen3's thinking models.
