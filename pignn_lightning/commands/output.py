"""A job's output folder, which holds one whole run and never loses a file of the user's.

A run is written in a hidden draft inside the folder. When it is whole, the earlier run's files are kept in the draft
while the new ones take their places, with run.json last. If that fails or is interrupted, the earlier run is put back.
If the process is killed, the next run into the folder does so.
"""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from pignn_lightning.commands.manifest import MANIFEST, Manifest, list_as_kept
from pignn_lightning.errors import InputError
from pignn_lightning.wording import agreeing, joined

UNCONVERGED = 3  # the exit status when the results are written but some are not answers
DRAFT = ".pignn-draft"

_ELSEWHERE = "choose another --output"


class OutputFolder:
    """`inputs` are the files that the job reads."""

    def __init__(self, path: Path, inputs: Iterable[Path]) -> None:
        self.path = path
        self.inputs = list(inputs)
        self.notes = list[str]()  # about the earlier run's files, once the new run is in place
        # PyArrow would take a relative path with a colon for a URL.
        self._draft = path.absolute() / DRAFT
        self._new = self._draft / "new"
        self._earlier = self._draft / "earlier"

    @contextmanager
    def drafting(self, names: Iterable[str]) -> Iterator[Path]:
        """Yield an empty folder, whose files replace the earlier run if the block succeeds.

        `names` are those of the files that the job may write, so that a clash is refused before the work is done.
        """
        with self._naming_the_folder(), self._created(), self._locked():
            self._clear_draft()
            self._check([MANIFEST, *names], Manifest.read(self.path))
            try:
                self._new.mkdir()
                yield self._new
                self._swap()
            finally:
                self._clear_draft()

    @contextmanager
    def _naming_the_folder(self) -> Iterator[None]:
        """An error in writing names no path if the disk is full, and otherwise one in the draft."""
        try:
            yield
        except OSError as error:
            if error.filename is not None and DRAFT not in str(error.filename):
                raise
            raise InputError(f"Cannot write to {self.path}: {cause_of(error)}.") from None

    @contextmanager
    def _created(self) -> Iterator[None]:
        """Make the folder and the draft. Afterwards, remove whichever of the folders that were made are empty."""
        levels = [self._draft, *self._draft.parents]
        existing = next(level for level in levels[1:] if os.path.lexists(level))
        if not existing.is_dir():
            raise InputError(f"Cannot write to {self.path}: {existing} is not a folder.")
        try:
            try:
                self._draft.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"Cannot write to {self.path}: {cause_of(error)}.") from None
            yield
        finally:
            with suppress(OSError):
                for level in levels[: levels.index(existing)]:
                    level.rmdir()

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """The system releases the lock of a process that is killed, which tells its draft from that of a live run."""
        lock = self._draft / "lock"
        with ExitStack() as held:
            try:
                held.enter_context(filelock.FileLock(lock).acquire(blocking=False))
            except filelock.Timeout:
                raise InputError(f"Another run is writing to {self.path}. Wait for it, or {_ELSEWHERE}.") from None
            except NotImplementedError:
                pass  # Some clusters' file systems have no locks.
            try:
                yield
            finally:
                held.close()
                with suppress(OSError):
                    lock.unlink()

    def _is_input(self, path: Path) -> bool:
        return path.exists() and any(each.exists() and each.samefile(path) for each in self.inputs)

    def _check(self, names: Iterable[str], earlier: Manifest) -> None:
        """Refuse to write under the name of anything but an earlier run's file that the job does not read."""
        taken = [self.path / name for name in names if os.path.lexists(self.path / name)]
        for target in taken:
            if target.is_dir():
                raise InputError(f"Cannot write {target}: a folder has that name.")
            if self._is_input(target):
                raise InputError(f"{target} is an input, and the results would replace it. Choose another --output.")
        foreign = [target for target in taken if not earlier.is_ours(target)]
        if not foreign:
            return
        count = len(foreign)
        why = f"{agreeing(count, 'is', 'are')} not known to be from an earlier run of pignn"
        if all(target.name in earlier.files.union(earlier.kept) for target in foreign):
            why = f"{agreeing(count, 'has', 'have')} been changed since pignn wrote {agreeing(count, 'it', 'them')}"
        them = agreeing(count, "it", "them")
        raise InputError(
            f"{joined(map(str, foreign))} {why}, and the results would replace {them}. Move {them}, or {_ELSEWHERE}."
        )

    def _swap(self) -> None:
        """Put the draft's files in the place of the earlier run's.

        A result that a later run has read stays until a run writes another of its name, as a script may read it again.
        """
        earlier = Manifest.read(self.path)
        written = sorted((path.name for path in self._new.iterdir()), key=lambda name: name == MANIFEST)
        self._check(written, earlier)
        others = [path for path in sorted(self.path.iterdir()) if path.name in earlier.files.difference(written)]
        outdated = [path for path in others if earlier.wrote(path) and not self._is_input(path)]
        staying = [path for path in self.path.iterdir() if path.name not in written and path not in outdated]
        still_ours = sorted(path for path in staying if earlier.is_ours(path))
        if still_ours:
            list_as_kept(self._new, still_ours)
        self._earlier.mkdir()
        for target in [*outdated, *(self.path / name for name in written)]:
            try:
                self._replace(target)
            except OSError as error:
                raise InputError(
                    f"Cannot replace {target}: {cause_of(error)}. If another program has it open, close it there. "
                    "The folder is as it was."
                ) from None
        self._note_the_earlier_run(earlier, outdated, [path for path in others if path not in outdated])

    def _replace(self, target: Path) -> None:
        """Keep what is at `target` in the draft, and move the new file there if there is one."""
        new = self._new / target.name
        kept = self._earlier / target.name
        if not new.exists():
            target.replace(kept)
            return
        if target.exists() and not _linked(target, kept):
            target.replace(kept)
        new.replace(target)

    def _note_the_earlier_run(self, earlier: Manifest, removed: list[Path], kept: list[Path]) -> None:
        if removed and earlier.command != Manifest.read(self.path).command:
            self.notes.append(
                f"A folder holds one run, so these files of an earlier `pignn {earlier.command}` were removed from "
                f"{self.path}: {joined(path.name for path in removed)}."
            )
        for path in kept:
            why = "it is an input" if self._is_input(path) else "it has been changed"
            self.notes.append(f"{path} is from an earlier run, and was kept since {why}.")

    def _clear_draft(self) -> None:
        """Undo a swap that began and did not end, and then empty the draft."""
        if self._earlier.exists() and (self._new / MANIFEST).exists():
            try:
                self._undo_swap()
            except OSError as error:
                raise InputError(
                    f"Cannot put the earlier run back in {self.path}: {cause_of(error)}. Its files are safe in "
                    f"{self.path / DRAFT / self._earlier.name}, and the next run into the folder will try again."
                ) from None
        for part in (self._earlier, self._new):
            if part.exists():
                shutil.rmtree(part)

    def _undo_swap(self) -> None:
        new = Manifest.read(self._new)
        for target in list(self.path.iterdir()):
            moved_in = not (self._new / target.name).exists() and new.wrote(target)
            if moved_in:
                target.replace(self._new / target.name)
        for kept in list(self._earlier.iterdir()):
            if not os.path.lexists(self.path / kept.name):
                kept.replace(self.path / kept.name)


def _linked(path: Path, second: Path) -> bool:
    """Try to give a file a second name, so that its first is never without a file."""
    if os.name == "nt":  # Windows could not remove the second name of a file that is open.
        return False
    try:
        os.link(path, second)
    except OSError:
        return False
    return True


def cause_of(error: OSError) -> str:
    """Word the error without its number or its path, such as "no space left on device"."""
    text = (os.strerror(error.errno) if error.errno else str(error)).rstrip(".")
    return text[:1].lower() + text[1:]
