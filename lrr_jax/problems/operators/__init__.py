"""One file for each operator. `interface.Operator` says what a new one needs."""
