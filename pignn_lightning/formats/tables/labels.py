"""Checking the labels of samples that have several rows, since one typed in two ways would split its sample in two."""

import unicodedata
from collections.abc import Collection, Hashable, Mapping
from pathlib import Path

from pignn_lightning.errors import InputError, printable


class Spellings(dict[str, str]):
    """A mapping that gives a label as it was first spelled, where only the encoding of its accents differs."""

    def __missing__(self, label: str) -> str:
        self[label] = self.setdefault(unicodedata.normalize("NFC", label), label)
        return self[label]


def check_spelling(path: Path, samples: Mapping[str, Collection[Hashable]]) -> None:
    """Refuse labels that look alike, if their samples' elements or times would fit together as one sample's."""
    seen: dict[str, str] = {}
    for label, parts in samples.items():
        other = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if other != label and set(parts).isdisjoint(samples[other]):
            both = f"'{printable(other)}' and '{printable(label)}'"
            raise InputError(
                f"{path}: the labels {both} look like one sample's. If they name the same sample, spell them alike; "
                "if not, give them clearly different names."
            )
