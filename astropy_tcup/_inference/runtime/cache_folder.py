"""Where compiled programs are kept."""

import os
from pathlib import Path

from astropy.config import get_cache_dir


def cache_folder() -> Path | None:
    """``ASTROPY_TCUP_CACHE``, or a folder in astropy's cache. None if it is off."""
    given = os.environ.get("ASTROPY_TCUP_CACHE", "").strip()
    if given.lower() == "off":
        return None
    try:
        return (
            Path(given).expanduser().absolute() if given else Path(get_cache_dir()) / "tcup"
        )
    except (OSError, RuntimeError):  # there is no home, or it cannot be written
        return None
