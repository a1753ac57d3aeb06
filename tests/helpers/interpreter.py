"""`python ARGUMENTS` in a new process, without the seconds that importing the libraries takes.

On Linux it is forked from a server that has imported them, and nothing of this package or of any test. A test of what
gets imported, or of what the libraries print meanwhile, must start Python itself.
"""

import atexit
import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
import threading
from contextlib import nullcontext
from pathlib import Path

_LIBRARIES = "torch lightning torch_geometric torchmetrics wntr pandas scipy.stats matplotlib.figure hydra pydantic"
_TIMEOUT = 400  # s


def python(*arguments, cwd, env=None, drawn=True):
    """Takes `-m MODULE`, `-c CODE` or a script, and returns what `subprocess.run` does. It has no terminal."""
    words = [str(each) for each in arguments]
    env = dict(os.environ if env is None else env)
    if sys.platform != "linux":
        options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": _TIMEOUT}
        return subprocess.run([sys.executable, *words], cwd=cwd, env=env, **options)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_LIBRARIES.split())
    with tempfile.TemporaryDirectory() as folder:
        logs = [Path(folder, name) for name in ("stdout", "stderr")]
        process = context.Process(target=_run, args=(words, cwd, env, logs, drawn))
        process.start()
        process.join(_TIMEOUT)
        process.kill()
        return subprocess.CompletedProcess(words, process.exitcode, *(log.read_text("utf-8") for log in logs))


def _run(words, cwd, env, logs, drawn):
    from helpers.drawing import unrendered
    from numba.core.config import reload_config

    for number, log in enumerate(logs, start=1):
        os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND), number)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    reload_config()  # Numba read its variables when the server imported it.
    multiprocessing.set_start_method(None, force=True)
    first = cwd if words[0] in ("-m", "-c") else Path(words[0]).parent
    sys.path[:0] = [str(first), *filter(None, env.get("PYTHONPATH", "").split(os.pathsep))]
    try:
        with nullcontext() if drawn else unrendered():
            _execute(words)
    finally:  # as Python does when it ends, so that W&B's service and joblib's workers end too
        threading._shutdown()
        atexit._run_exitfuncs()


def _execute(words):
    if words[0] == "-m":
        sys.argv = words[1:]
        runpy.run_module(words[1], run_name="__main__", alter_sys=True)
    elif words[0] == "-c":
        sys.argv = ["-c", *words[2:]]
        exec(words[1], {"__name__": "__main__"})
    else:
        sys.argv = words
        runpy.run_path(words[0], run_name="__main__")
