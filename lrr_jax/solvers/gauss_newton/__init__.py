"""`solve`: damped Gauss-Newton steps, a growing rank, and restarts."""
