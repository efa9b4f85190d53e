"""Us and the peers on the same problems, each in a process of its own."""
