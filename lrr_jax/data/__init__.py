"""Host layer: arrays, frames and files to labelled entries."""
