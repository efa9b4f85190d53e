"""One file for each format, which turns its bytes into a `Grid`, an array or `Entries`."""
