"""The terms of which a series is a sum: their features, their priors, and their fitted weights."""
