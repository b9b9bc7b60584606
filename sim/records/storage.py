"""Result folders that are whole or absent, and that never replace a file which is not ours.

Files are written to a hidden staging folder. Renaming that folder is the commit; its files are then
moved into place, the manifest last. A process that finds a commit half done finishes it.
"""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout
from pydantic_core import to_json

from scenarios.errors import InputError, notes

MANIFEST = "manifest.json"
_STAGING, _COMMIT, _LOCK = ".ilacsim-staging-", ".ilacsim-commit", ".ilacsim-lock"
_MARK = "ilacsim"
# These stand for a finished result, so they are the first to go and the last to come.
_LAST = ("summary.json", "run.json", MANIFEST)
_MAY_REPLACE = {"run": ("plan",)}
EXPORT = " export"
"""How the kind of an export ends."""


def safe_name(text: str) -> str:
    """A user's text as a file name that cannot leave its folder, or name a device on Windows."""
    name = re.sub(r"[^\w-]+", "_", text).strip("_-")[:60] or "unnamed"
    return name + "_" * bool(re.fullmatch(r"con|prn|aux|nul|com\d|lpt\d", name, re.IGNORECASE))


def _manifest(folder: Path) -> tuple[str | None, set[str]]:
    """The kind of result in a folder and the names of its files, if it is ours."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        data = json.loads((folder / MANIFEST).read_bytes())
        if data["written_by"] == _MARK:
            return data["kind"], {MANIFEST, *(name for name in data["files"] if name == Path(name).name)}
    return None, set()


def stored_kind(folder: Path) -> str | None:
    """The kind of result in a folder, if it holds one of ours."""
    return _manifest(folder)[0]


def _remove_exports(folder: Path) -> None:
    """A mission must not stay beside a plan that it is not from. Files that are not ours stay."""
    for manifest in sorted(folder.glob(f"*/**/{MANIFEST}")):
        kind, names = _manifest(manifest.parent)
        owner = next(parent for parent in manifest.parent.parents if stored_kind(parent))
        if kind and kind.endswith(EXPORT) and owner == folder:
            for name in [*sorted(names - {MANIFEST}), MANIFEST]:
                (manifest.parent / name).unlink(missing_ok=True)
            with suppress(OSError):
                manifest.parent.rmdir()
            notes.warning("Removed the %s in %s, which was of the replaced plan. Export again.", kind, manifest.parent)


def check_writable(folder: Path, kind: str, names: Iterable[str]) -> None:
    """Refuse a folder in which these files would replace someone else's, or another kind of result."""
    advice = "Choose another --out, or move it away."
    if folder.exists() and not folder.is_dir():
        raise InputError(str(folder), "is a file, not a folder", advice)
    found, ours = _manifest(folder)
    if found not in (None, kind, *_MAY_REPLACE.get(kind, ())):
        raise InputError(str(folder), f"holds a {found}, which a {kind} must not replace", advice)
    for name in sorted({*names, MANIFEST} - ours):
        if os.path.lexists(folder / name):
            raise InputError(str(folder / name), "was not written by ilacsim, and would be overwritten", advice)


def finish_commit(folder: Path) -> None:
    """Move a committed result into place. It is safe to repeat after any interruption."""
    commit = folder / _COMMIT
    if not commit.is_dir():
        return
    if (commit / MANIFEST).exists():
        waiting = {path.name for path in commit.iterdir()}
        outdated = _manifest(folder)[1] - _manifest(commit)[1]
        for name in [*(name for name in _LAST[:-1] if name in waiting), *outdated]:
            (folder / name).unlink(missing_ok=True)
        for name in [*sorted(waiting - set(_LAST)), *(name for name in _LAST if name in waiting)]:
            (commit / name).replace(folder / name)
    shutil.rmtree(commit)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder for one writer, creating it; an empty folder that was made here is removed again."""
    existed = folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / _LOCK).acquire(timeout=0)
    except Timeout:
        raise InputError(str(folder), "is being written by another ilacsim", "Wait, or choose another --out.") from None
    except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
        raise InputError(str(folder), f"cannot be written: {error.strerror}", "Choose another --out.") from None
    try:
        with lock:
            finish_commit(folder)
            for stale in folder.glob(f"{_STAGING}*"):
                shutil.rmtree(stale)
            yield
    finally:
        with suppress(OSError):
            (folder / _LOCK).unlink(missing_ok=True)
            if not existed:
                folder.rmdir()


@contextmanager
def staged(folder: Path, kind: str, expected: Iterable[str] = (), keep_others: bool = False) -> Iterator[Path]:
    """A place to write a result; it replaces the earlier one only if the block ends without error.

    `expected` names files to check before any work is done. With `keep_others`, our earlier files
    that are not written again stay. The caller must hold `locked(folder)`.
    """
    check_writable(folder, kind, expected)
    staging = Path(tempfile.mkdtemp(prefix=_STAGING, dir=folder))
    try:
        yield staging
        names = {path.name for path in staging.iterdir()}
        check_writable(folder, kind, names)
        names |= _manifest(folder)[1] - {MANIFEST} if keep_others else set()
        write_json(staging / MANIFEST, {"written_by": _MARK, "kind": kind, "files": sorted(names)})
        for path in staging.iterdir():
            _sync(path)
        if "plan.json" in names and not keep_others and stored_kind(folder):
            _remove_exports(folder)
        staging.rename(folder / _COMMIT)
        finish_commit(folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def result_folder(folder: Path, kind: str, expected: Iterable[str] = (), keep_others: bool = False) -> Iterator[Path]:
    """`locked` and `staged` together."""
    with locked(folder), staged(folder, kind, expected, keep_others) as staging:
        yield staging


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A place to write one file, which takes the name `path` only when it is whole."""
    partial = path.with_name(f".{os.getpid()}.partial.{path.name}")
    try:
        yield partial
        _sync(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    """A full disk may show only now."""
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())


@contextmanager
def syncing_meanwhile(folder: Path) -> Iterator[None]:
    """The files that are there now go to the disk during the block, so that `staged` need not wait for them."""
    with ThreadPoolExecutor(1) as thread:
        syncing = thread.map(_sync, list(folder.iterdir()))
        yield
        list(syncing)


def write_json(path: Path, value: object) -> None:
    """Strict JSON in UTF-8; the standard library's indenting encoder takes seconds on a large summary."""
    path.write_bytes(to_json(value, indent=1, inf_nan_mode="null") + b"\n")


def adopt(folder: Path, kind: str, names: Iterable[str]) -> None:
    """Give a result that was copied without its manifest a new one."""
    if not (folder / MANIFEST).exists():
        with replacing(folder / MANIFEST) as partial:
            write_json(partial, {"written_by": _MARK, "kind": kind, "files": sorted(names)})
