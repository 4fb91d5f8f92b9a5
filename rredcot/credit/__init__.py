"""The method: tokens → segments → values → δ → σ → per-token advantages."""
