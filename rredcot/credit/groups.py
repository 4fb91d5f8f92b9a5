"""These are in assigner.py."""

from rredcot.credit.assigner import attach_siblings, judged_by_reward

__all__ = ["attach_siblings", "judged_by_reward"]
