"""From a completion to a verdict, and from verdicts to rewards."""
