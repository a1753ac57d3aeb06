"""A job as Hydra has launched it, and the folder that it writes to."""

import json
import re
import shlex
import shutil
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from pignn_lightning.files import write_text

FORMAT_VERSION = 1  # the version of finished.json

_RESULTS = ("metrics.json", "report.html", "benchmark")
_OUTPUTS = ("checkpoints", "logs", "tensorboard", "model.safetensors", *_RESULTS)


@dataclass(frozen=True)
class Job:
    folder: Path
    overrides: tuple[str, ...] = ()
    sweep: str | None = None  # the sweep's name, if the job belongs to one
    choices: dict[str, str] = field(default_factory=dict)  # the config that each group has
    flags: tuple[str, ...] = ()  # the command line's flags that say where the configs are
    origin: Path = Path()  # where the command was typed

    @property
    def name(self) -> str:
        """Return what sets this job apart."""
        return " ".join(each for each in self.overrides if not _key(each).startswith("logger")) or "defaults"

    @property
    def last_checkpoint(self) -> Path:
        return self.folder / "checkpoints" / "last.ckpt"

    def typed(self, prefix: str) -> list[str]:
        """Return the keys on the command line that begin with `prefix`."""
        return [key for key in map(_key, self.overrides) if key.startswith(prefix)]

    def located(self, name: str) -> str:
        """Return the path of a file that the user has named.

        With `hydra.job.chdir`, a relative path may also start from where the command was typed.
        """
        path = self.origin / Path(name).expanduser()
        return str(path) if path.is_file() and not Path(name).expanduser().exists() else name

    def resuming_command(self, without: tuple[str, ...] = ()) -> str:
        """Return the command that goes on with this job in this folder, with some keys left out."""
        kept = [each for each in self.overrides if _key(each) not in ("ckpt_path", *without)]
        folder = str(self.folder)
        if not re.fullmatch(r"[\w/.-]+", folder, re.ASCII):  # Hydra has its own quoting, within the shell's
            folder = '"{}"'.format(folder.replace('"', '\\"'))
        words = [sys.executable, "-m", "pignn_lightning.train", *self.flags, *kept]
        return shlex.join([*words, f"hydra.run.dir={folder}", "ckpt_path=last"])

    def keep_earlier_run(self, continued: bool) -> None:
        """Put an earlier run's checkpoints and results out of harm's way. They stay too if this run is `continued`."""
        if not self.last_checkpoint.exists():
            return
        place = self._new_archive()
        for path in (self.folder / name for name in _OUTPUTS if (self.folder / name).exists()):
            if continued and path.is_dir():
                shutil.copytree(path, place / path.name)
            else:
                path.rename(place / path.name)
        advice = "" if continued else " To go on with a run in place of starting again, add ckpt_path=last."
        print(f"This folder held an earlier run, which is now in {place}.{advice}", flush=True)

    def keep_training_results(self) -> None:
        """Move a training run's results aside, before an evaluation writes its own into that folder."""
        results = [self.folder / name for name in _RESULTS if (self.folder / name).exists()]
        if results and self.last_checkpoint.exists():
            place = self._new_archive()
            for path in results:
                path.rename(place / path.name)
            print(f"This folder held earlier results, which are now in {place}.", flush=True)

    def _new_archive(self) -> Path:
        places = (self.folder / "earlier" / str(number) for number in count(1))
        place = next(each for each in places if not each.exists())
        place.mkdir(parents=True)
        return place

    def finished(self, fingerprint: str) -> float | None:
        """Return the objective that this job has already reached here, with these settings and these files."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            mark = json.loads((self.folder / "finished.json").read_text(encoding="utf-8"))
            if mark["fingerprint"] == fingerprint and (self.folder / "metrics.json").is_file():
                return float(mark["objective"])
        return None

    def mark_unfinished(self) -> None:
        (self.folder / "finished.json").unlink(missing_ok=True)

    def mark_finished(self, fingerprint: str, objective: float) -> None:
        mark = {"format_version": FORMAT_VERSION, "fingerprint": fingerprint, "objective": repr(objective)}
        write_text(self.folder / "finished.json", json.dumps(mark) + "\n")


def _key(override: str) -> str:
    return override.lstrip("+~").partition("=")[0]
