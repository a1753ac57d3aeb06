"""Where the configs and the cache live, and how a file is written whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

# A wheel has the configs inside the package; a checkout has them beside it.
_PACKAGE = Path(__file__).resolve().parent
CONFIG_FOLDER = str(_PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf")


def cache_folder() -> Path:
    """The user's cache: `PIGNN_CACHE` if set, else the platform's usual place."""
    return Path(os.environ.get("PIGNN_CACHE") or platformdirs.user_cache_dir("pignn-lightning"))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a private path to write, and move it onto `path` if the block succeeds. An error names `path`."""
    draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        if error.filename is not None and draft.name not in str(error.filename):
            raise
        # A full disk names no file, and the draft's name would mean nothing to a user.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
