"""Result folders are whole or absent, and never replace a file that is not ours or has been edited.

Files are written to a hidden staging folder. Renaming that folder is the commit; its files are then moved into place,
the manifest last. A process that finds a commit half done finishes it.
"""

import hashlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout
from pydantic_core import to_json

from ilacsim.scenarios.arrays import map_in_order
from ilacsim.scenarios.errors import InputError, notes
from ilacsim.scenarios.schema.migration import is_intact_without_digest

MANIFEST = "manifest.json"
_STAGING, _COMMIT, _LOCK = ".ilacsim-staging-", ".ilacsim-commit", ".ilacsim-lock"
_MARK = "ilacsim"
# These stand for a finished result, so they are the first to go and the last to come.
_LAST = ("summary.json", "run.json", MANIFEST)
_MAY_REPLACE = {"run": ("plan",)}
EXPORT = " export"
"""The kind of an export ends in this."""


def safe_name(text: str) -> str:
    """Return a user's text as a file name that cannot leave its folder, or name a device on Windows."""
    name = re.sub(r"[^\w-]+", "_", text).strip("_-")[:60] or "unnamed"
    return name + "_" if re.fullmatch(r"con|prn|aux|nul|com\d|lpt\d", name, re.IGNORECASE) else name


class _Manifest(NamedTuple):
    """A manifest is what a folder says about the result in it. A folder that is not ours has no kind."""

    kind: str | None
    names: set[str]
    digests: dict[str, str]
    source: str | None
    """This is the scenario file that the result is from."""


def _manifest(folder: Path) -> _Manifest:
    with suppress(OSError, ValueError, KeyError, TypeError):
        data = json.loads((folder / MANIFEST).read_bytes())
        if data["written_by"] == _MARK:
            names = {MANIFEST, *(name for name in data["files"] if name == Path(name).name)}
            return _Manifest(data["kind"], names, dict(data.get("sha256", {})), data.get("source"))
    return _Manifest(None, set(), {}, None)


def _write_manifest(path: Path, kind: str, digests: dict[str, str], source: str | None) -> None:
    files = {"files": sorted(digests), "sha256": dict(sorted(digests.items()))}
    write_json(path, {"written_by": _MARK, "kind": kind, "source": source, **files})


def _digest(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _digests_as_written(folder: Path, names: Iterable[str]) -> dict[str, str]:
    """Return the digests that these files of ours had when written, or an empty one where that cannot be told."""
    digests = _manifest(folder).digests
    intact = [name for name in names if name not in digests and is_intact_without_digest(folder / MANIFEST, name)]
    return {name: _digest(folder / name) if name in intact else digests.get(name, "") for name in names}


def _refuse_edited(folder: Path, names: set[str]) -> None:
    for name, digest in _digests_as_written(folder, sorted(names - {MANIFEST})).items():
        if (folder / name).exists() and _digest(folder / name) != digest:
            cause = "has been edited since ilacsim wrote it, and would be lost"
            raise InputError(str(folder / name), cause, "Choose another --out, or move it away.")


def stored_kind(folder: Path) -> str | None:
    """Return the kind of result in a folder, if it holds one of ours."""
    return _manifest(folder).kind


def _source_label(source: str) -> str:
    path, here = Path(source).resolve(), Path.cwd().resolve()
    return (path.relative_to(here) if path.is_relative_to(here) else path).as_posix()


def check_same_source(folder: Path, source: str) -> None:
    """Refuse a folder that holds the result of another scenario file."""
    found = _manifest(folder)
    if found.source not in (None, _source_label(source)):
        cause = f"holds the {found.kind} of another scenario, {found.source}"
        raise InputError(str(folder), cause, "Name a folder with --out, or give this scenario another `name`.")


def _exports_in(folder: Path) -> Iterator[Path]:
    """Yield the folders of the exports that were made from the plan in this folder."""
    if not stored_kind(folder):
        return
    for manifest in sorted(folder.glob(f"*/**/{MANIFEST}")):
        owner = next(parent for parent in manifest.parent.parents if stored_kind(parent))
        if (stored_kind(manifest.parent) or "").endswith(EXPORT) and owner == folder:
            yield manifest.parent


def _remove_exports(folder: Path) -> None:
    """Remove a folder's exports, as a mission must not stay beside another plan. Files that are not ours stay."""
    for export in list(_exports_in(folder)):
        kind, names, *_ = _manifest(export)
        for name in [*sorted(names - {MANIFEST}), MANIFEST]:
            (export / name).unlink(missing_ok=True)
        with suppress(OSError):
            export.rmdir()
        notes.warning("Removed the %s in %s, which was of the replaced plan. Export again.", kind, export)


def check_writable(folder: Path, kind: str, names: Iterable[str], keep_others: bool = True) -> None:
    """Refuse a folder in which these files would replace someone else's, an edited one, or another kind of result."""
    advice = "Choose another --out, or move it away."
    if folder.exists() and not folder.is_dir():
        raise InputError(str(folder), "is a file, not a folder", advice)
    found, ours, *_ = _manifest(folder)
    if found not in (None, kind, *_MAY_REPLACE.get(kind, ())):
        raise InputError(str(folder), f"holds a {found}, which a {kind} must not replace", advice)
    written = {*names, MANIFEST}
    for name in sorted(written - ours):
        if os.path.lexists(folder / name):
            raise InputError(str(folder / name), "was not written by ilacsim, and would be overwritten", advice)
    _refuse_edited(folder, ours & written if keep_others else ours)
    if "plan.json" in written and not keep_others:
        for export in _exports_in(folder):
            _refuse_edited(export, _manifest(export).names)


def finish_commit(folder: Path) -> None:
    """Move a committed result into place. It is safe to repeat after any interruption."""
    commit = folder / _COMMIT
    if not commit.is_dir():
        return
    if (commit / MANIFEST).exists():
        waiting = {path.name for path in commit.iterdir()}
        outdated = _manifest(folder).names - _manifest(commit).names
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
def staged(
    folder: Path, kind: str, expected: Iterable[str] = (), keep_others: bool = False, source: str | None = None
) -> Iterator[Path]:
    """Yield a folder in which to write a result, which replaces the earlier one only if the block ends without error.

    `expected` names files to check before any work is done. With `keep_others`, our earlier files that are not written
    again stay. `source` is the scenario's file. The caller must hold `locked(folder)`.
    """
    check_writable(folder, kind, expected, keep_others)
    staging = Path(tempfile.mkdtemp(prefix=_STAGING, dir=folder))
    try:
        yield staging
        digests = dict(map_in_order(_synced_digest, list(staging.iterdir())))
        check_writable(folder, kind, digests, keep_others)
        earlier = _manifest(folder)
        if keep_others:
            digests = _digests_as_written(folder, earlier.names - {MANIFEST}) | digests
        # Only under runs/ is a folder chosen by the scenario's name. Elsewhere a result keeps no path of its maker's.
        label = _source_label(source) if source and folder.parent.name == "runs" else earlier.source
        _write_manifest(staging / MANIFEST, kind, digests, label)
        _sync(staging / MANIFEST)
        if "plan.json" in digests and not keep_others:
            _remove_exports(folder)
        staging.rename(folder / _COMMIT)
        finish_commit(folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def result_folder(
    folder: Path, kind: str, expected: Iterable[str] = (), keep_others: bool = False, source: str | None = None
) -> Iterator[Path]:
    """Lock a folder and stage a result in it, as `locked` and `staged` do."""
    with locked(folder), staged(folder, kind, expected, keep_others, source) as staging:
        yield staging


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path at which to write one file, which takes the name `path` only when it is whole."""
    partial = path.with_name(f".{os.getpid()}.partial.{path.name}")
    try:
        yield partial
        _sync(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def save_whole(path: Path, content: bytes) -> None:
    """Write one file whole or not at all, and make its folder if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        partial.write_bytes(content)


def _sync(path: Path) -> None:
    """Flush a file to the disk, as a full disk may show only now."""
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())


def _synced_digest(path: Path) -> tuple[str, str]:
    _sync(path)
    return path.name, _digest(path)


def write_json(path: Path, value: object) -> None:
    """Write strict JSON in UTF-8. The standard library's indenting encoder would take seconds on a large summary."""
    path.write_bytes(to_json(value, indent=1, inf_nan_mode="null") + b"\n")


def adopt(folder: Path, kind: str, names: Iterable[str]) -> None:
    """Give a result that was copied without its manifest a new one."""
    if not (folder / MANIFEST).exists():
        with replacing(folder / MANIFEST) as partial:
            _write_manifest(partial, kind, {name: _digest(folder / name) for name in names}, None)
