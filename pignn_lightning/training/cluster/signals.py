"""SIGTERM, Ctrl-C and a scheduler's warning. In training they wait for the end of the step, so that nothing is lost."""

import os
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import torch


class Interrupted(BaseException):
    """A signal has ended the run. Like `KeyboardInterrupt`, this is no `Exception`, so it ends a sweep too."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def _numbers() -> list[int]:
    """Return the signals that stop a run.

    SIGUSR1 is the warning of `sbatch --signal=USR1@SECONDS`, and SIGUSR2 that of submitit.
    """
    warnings = [signal.SIGUSR1] if "SLURM_JOB_ID" in os.environ else []
    if hasattr(signal, "SIGUSR2") and callable(signal.getsignal(signal.SIGUSR2)):
        warnings.append(signal.SIGUSR2)
    return [signal.SIGINT, signal.SIGTERM, *warnings]


def _install(handler: Callable[[int, Any], None]) -> dict[int, Any]:
    """Install a handler, and return the former handlers. Only the main thread can have any."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.signal(number, handler) for number in _numbers()}


@contextmanager
def _handled(handler: Callable[[int, Any], None]) -> Iterator[None]:
    former = _install(handler)
    try:
        yield
    finally:
        for number, each in former.items():
            signal.signal(number, signal.SIG_DFL if each is None else each)


def _interrupt(number: int, _: Any) -> NoReturn:
    raise Interrupted(number)


def interruptible() -> Any:
    """Within this context, a signal raises `Interrupted` at once."""
    return _handled(_interrupt)


class Inbox:
    """This keeps a signal until training can stop.

    It is a tensor, so that spawned processes share it with their parent.
    """

    def __init__(self) -> None:
        self._number = torch.zeros((), dtype=torch.int64)
        self._had_ctrl_c = False

    @property
    def number(self) -> int:
        """Return the number of the signal, or 0 if none has come."""
        return int(self._number)

    def put(self, number: int, _: Any = None) -> None:
        """Keep a signal. A warning outranks the SIGTERM that may follow it, since it asks for a requeue."""
        if self.number in (0, signal.SIGINT, signal.SIGTERM):
            self._number.fill_(number)

    def _receive(self, number: int, _: Any) -> None:
        if number == signal.SIGINT and self._had_ctrl_c:  # the user will not wait
            raise Interrupted(number)
        self._had_ctrl_c |= number == signal.SIGINT
        self.put(number)

    def listen(self) -> None:
        """Take the signals over from Lightning, whose own handling stops in the middle of a step's bookkeeping."""
        _install(self._receive)

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Within this context signals wait, and at its end one that has come raises `Interrupted`."""
        try:
            with _handled(self._receive):
                yield
        except (Exception, SystemExit):  # the signal may have reached a loader's worker, or a rank that was starting
            if not self.number:
                raise
        if self.number:
            raise Interrupted(self.number)


def requeue(number: int) -> None:
    """If this signal is a scheduler's warning, ask for the job to be run again. submitit then ends the process."""
    if number in (signal.SIGINT, signal.SIGTERM):
        return
    if number == signal.SIGUSR2:
        handler: Any = signal.getsignal(number)
        handler(number, None)
    elif os.environ.get("SLURM_PROCID", "0") == "0":
        subprocess.run(["scontrol", "requeue", os.environ["SLURM_JOB_ID"]], check=False)
