"""The commands of `pignn`: their options, their jobs and what they write.

runner.py runs one: it reads the command line (command_line.py), finds the command in `COMMANDS` (parsers.py), and calls
its `run`. That is in the file with the command's name, or in command.py of its folder. Every `run` takes these steps:

1. It reads the network and the shared options (`Invocation`).
2. It opens a draft of the output folder (output.py, with manifest.py).
3. It reads its tables (cases.py or measured.py), and calls the solver or a study.
4. It writes its result tables, has reports/ fill its page, and publishes that (publishing.py).

The files that define options import nothing slow, so that help appears at once.
"""
