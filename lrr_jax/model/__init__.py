"""Host layer: `fit`, the `Model` that it returns, and the model file."""

from .legacy.modules import install_old_modules

install_old_modules()
