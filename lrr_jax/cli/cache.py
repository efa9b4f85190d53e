"""Keeping compiled code between runs, which is most of the time that a small fit takes."""

import tempfile
import warnings

from platformdirs import user_cache_path

_WORTH_KEEPING = 0.05  # seconds of compilation; reading a program back is not free either


def keep_compiled_code() -> None:
    """Use the user's cache folder, unless JAX has been given one or it cannot be written."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = user_cache_path("lrr-jax", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # the latter if there is no home folder
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_KEEPING)
    # A damaged entry or a full disk only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
