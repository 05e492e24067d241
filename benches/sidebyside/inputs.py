"""Seeded input files. Each is made once and kept beside the results."""

import base64
import itertools
import os
import random
import string
from collections.abc import Callable, Iterator
from pathlib import Path

from .common import MIB, Options, in_subprocess


def text(options: Options) -> Path:
    """Twelve words a line, Zipf-distributed over 100,000 words."""
    return options.text or _kept(options, _text, options.text_mib)


def distinct_keys(options: Options) -> Path:
    """Every key twice, far apart."""
    return _kept(options, _keys, options.keys)


def random_lines(options: Options) -> Path:
    """Lines of 76 random characters."""
    return _kept(options, _lines, options.sort_mib)


def _text(mib: int) -> Iterator[bytes]:
    rng = random.Random(1)
    words = ["".join(rng.choices(string.ascii_lowercase, k=rng.randint(2, 10))) for _ in range(100_000)]
    weights = list(itertools.accumulate(1 / rank for rank in range(1, len(words) + 1)))
    left = mib * MIB
    while left > 0:
        picked = rng.choices(words, cum_weights=weights, k=12_000)
        chunk = "".join(" ".join(picked[i : i + 12]) + "\n" for i in range(0, len(picked), 12)).encode()
        left -= len(chunk)
        yield chunk


def _keys(count: int) -> Iterator[bytes]:
    for _ in range(2):
        for start in range(0, count, 1000):
            yield b" ".join(b"key-%d" % number for number in range(start, min(start + 1000, count))) + b"\n"


def _lines(mib: int) -> Iterator[bytes]:
    rng = random.Random(1)
    # Base64 turns 57 bytes into a line of 77.
    return (base64.encodebytes(rng.randbytes(MIB // 77 * 57)) for _ in range(mib))


def _kept(options: Options, chunks: Callable[[int], Iterator[bytes]], amount: int) -> Path:
    path = options.out / f"input{chunks.__name__}_{amount}.txt"
    if not path.exists():
        in_subprocess(_write, path, chunks, amount)
    return path


def _write(path: Path, chunks: Callable[[int], Iterator[bytes]], amount: int) -> None:
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        file.writelines(chunks(amount))
        file.flush()
        # Writing it back later would disturb a measurement.
        os.fsync(file.fileno())
    partial.rename(path)
