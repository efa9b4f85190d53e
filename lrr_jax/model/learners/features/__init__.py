"""Side features: from frames to numbers, into the priors, and on to new rows and columns."""
