"""From a composed Hydra config to checked objects."""
