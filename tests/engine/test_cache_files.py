import hashlib
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import jax
import pytest

from o18jax.engine import cache_files
from o18jax.engine.cache_files import path_for, read, write

DATA = bytes(10_000)
OLD_NAME = "o18jax-" + "a" * 64


def aged(path, hours):
    os.utime(path, (time.time() - 3600 * hours,) * 2)
    return path


def planted(path, hours):
    path.write_bytes(DATA)
    return aged(path, hours)


def test_the_least_recently_used_files_make_room(cache_folder, monkeypatch):
    monkeypatch.setattr(cache_files, "DEFAULT_MAX_BYTES", 35_000)
    paths = [path_for("code", number) for number in range(4)]
    for path, hours in zip(paths, (3, 2, 1), strict=False):
        write(path, DATA)
        aged(path, hours)
    assert read(paths[0]) == DATA
    write(paths[3], DATA)
    assert [path.exists() for path in paths] == [True, False, True, True]


def test_only_files_that_o18jax_wrote_are_removed(cache_folder):
    names = "jit_f-0a-cache", "o18jax-notes.txt", OLD_NAME + ".bak", OLD_NAME + "a", f"my-{OLD_NAME}.code"
    kept = [planted(cache_folder / name, 100) for name in names]
    kept.append(planted(cache_folder / f"{OLD_NAME}.code.{'b' * 32}", 0))  # another process is writing it
    kept.append(cache_folder / f"{OLD_NAME}.pointer")
    kept[-1].symlink_to(kept[0])
    for name in (OLD_NAME, f"{OLD_NAME}.{'c' * 32}", f"{OLD_NAME}.code.{'c' * 32}"):
        planted(cache_folder / name, 2)
    jax.config.update("jax_compilation_cache_max_size", 0)
    write(path_for("code", 1), DATA)
    assert set(cache_folder.iterdir()) == set(kept)


def test_a_file_of_an_earlier_release_or_another_key_is_never_served(cache_folder):
    path, other = path_for("code", 1), path_for("code", 2)
    write(other, DATA)
    for stored in (other.read_bytes(), hashlib.sha256(DATA).digest() + DATA):
        path.write_bytes(stored)
        with pytest.raises(OSError, match="damaged"):
            read(path)


def test_writers_that_evict_each_other_never_give_a_reader_part_of_a_file(cache_folder):
    jax.config.update("jax_compilation_cache_max_size", 25_000)

    def work(turn):
        path, data = path_for("code", turn % 3), DATA + bytes([turn % 3])
        write(path, data)
        with suppress(FileNotFoundError):
            return read(path) == data

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(work, range(200))) - {None} == {True}
    assert len(list(cache_folder.iterdir())) <= 2
