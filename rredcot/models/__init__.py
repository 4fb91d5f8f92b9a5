"""Loading models, and turning text into the token ids they expect."""
