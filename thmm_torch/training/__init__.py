"""A fit under Lightning: `Task`, what it logs, and the Trainer that `fit` makes for it."""
