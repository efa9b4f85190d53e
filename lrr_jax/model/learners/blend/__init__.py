"""A weighted average of several models of a table's rows."""
