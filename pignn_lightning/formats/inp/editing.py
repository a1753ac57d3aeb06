"""Changing a few values in a user's file, and no other byte."""

import codecs
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from pignn_lightning.errors import InputError, listing
from pignn_lightning.formats.inp.lines import word_spans, worded
from pignn_lightning.formats.inp.project import MAX_BYTES, decoded
from pignn_lightning.formats.inp.reader import read_inp
from pignn_lightning.formats.text import detect_encoding, open_limited
from pignn_lightning.network.network import Network

_END_MARKS = b"\x1a\0"  # Old editors leave these bytes after the last line.

#: An edit changes a file's lines in place. They have their line ends, and are in the encoding that is given.
Edit = Callable[[list[bytes], str], None]


def write_diameters(
    network: Network, source: Path, encoding: str | None, diameters: Mapping[str, float], target: Path
) -> Network:
    """Copy `source`, the file of `network`, with new diameters in m. Returns the copy as it reads back.

    It must read back as the same network in all but those diameters.
    """
    units = network.units
    lengths = dict(zip(network.link_names, network.lengths, strict=True))
    sizes = {pipe: (lengths[pipe] / units.length, diameter / units.diameter) for pipe, diameter in diameters.items()}
    target.write_bytes(with_diameters(source, encoding, sizes))
    failure = f"The new diameters could not be written into a copy of {source.name}"
    written = read_copy(network, target, encoding, failure)
    wanted = [diameters.get(link, former) for link, former in zip(network.link_names, network.diameters, strict=True)]
    same = np.isclose(written.diameters, wanted, rtol=1e-9, atol=0)
    for name in ("starts", "ends", "lengths", "roughness", "minor_losses"):
        same &= np.isclose(getattr(written, name), getattr(network, name), rtol=1e-9, atol=1e-12)
    if not same.all():
        raise InputError(f"{failure}: pipe {listing(np.array(network.link_names)[~same])} reads back differently.")
    return written


def read_copy(network: Network, target: Path, encoding: str | None, failure: str) -> Network:
    """Return an edited copy of the file of `network`, which must have its elements. `failure` begins any message."""
    try:
        written = read_inp(target, encoding)
    except InputError as error:
        raise InputError(f"{failure}: the copy cannot be read. {error}") from None
    if (written.node_names, written.link_names) != (network.node_names, network.link_names):
        raise InputError(f"{failure}: the copy has other nodes or links.")
    return written


def with_diameters(path: Path, requested: str | None, sizes: dict[str, tuple[float, float]]) -> bytes:
    """Return the file's content with new diameters.

    `sizes` has each pipe's length and diameter, in the file's units.
    """

    def resize(texts: list[bytes], encoding: str) -> None:
        for line in list(worded(texts)):
            is_pipe = line.section.startswith(b"[PIPES") and len(line.words) > 2
            size = sizes.get(decoded(line.words[0], encoding)) if is_pipe else None
            if size:
                texts[line.number - 1] = _resized(texts[line.number - 1], *size)

    return edited(path, requested, resize)


def edited(path: Path, requested: str | None, edit: Edit) -> bytes:
    """Return the file's content after the edit, in the file's own encoding."""
    with open_limited(path, MAX_BYTES) as file:
        encoding = detect_encoding(file, requested)
        content = file.read()
    if not encoding.startswith(("utf-16", "utf-32")):
        return _edited(content, encoding.removesuffix("-sig"), edit)
    # Where the encoding names the byte order, the byte order mark stays a character.
    if not encoding.endswith(("le", "be")):
        encoding += "-le" if content.startswith(codecs.BOM_UTF16_LE) else "-be"
    return _edited(content.decode(encoding).encode(), "utf-8", edit).decode().encode(encoding)


def _edited(content: bytes, encoding: str, edit: Edit) -> bytes:
    first = len(content) - len(content.removeprefix(codecs.BOM_UTF8))
    end = len(content.rstrip(_END_MARKS))
    texts = content[first:end].splitlines(keepends=True)
    edit(texts, encoding)
    return content[:first] + b"".join(texts) + content[end:]


def _resized(text: bytes, length: float, diameter: float) -> bytes:
    """Return a pipe's line with a new diameter.

    The line may have left its diameter, and its length too, to EPANET's defaults.
    """
    spans = word_spans(text)
    new = f"{diameter:.10g}"
    if len(spans) > 4:
        start, end = spans[4]
    else:
        start = end = spans[-1][1]
        new = f" {new}" if len(spans) == 4 else f" {length:.10g} {new}"
    return text[:start] + new.encode() + text[end:]
