"""Where compiled kernels and parser tables are kept between runs."""

import atexit
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def cache_folder() -> Path:
    """$SUBREACH_CACHE, else the user's cache folder, else a private one that lasts for this process.

    The private one starts with what the read-only one holds.
    """
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("SUBREACH_CACHE") or Path(base, "subreach")).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        warm, folder = folder, Path(tempfile.mkdtemp(prefix="subreach-cache-"))
        for name in ("kernels", "parsers"):
            with suppress(OSError):
                (folder / name).mkdir()
                for file in (warm / name).iterdir():
                    shutil.copyfile(file, folder / name / file.name)
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
