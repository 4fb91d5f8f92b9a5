# Prefixes make more groups mixed, and fresh prompts take the place of those that still tie.
defaults:
  - dynamic
  - prefix
