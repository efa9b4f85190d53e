"""An offset, biases and a low-rank part, which every model has beneath it."""
