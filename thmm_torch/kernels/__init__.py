"""The HMM recursions, with no notion of animals."""
