"""Tables: a likelihood for each kind of column, several priors for the rows, and their blend."""
