"""From a path to text: size limits, compression and encodings."""

import codecs
import gzip
import io
import json
import re
import unicodedata
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from scenarios import limits
from scenarios.errors import InputError, note
from scenarios.files.formats import ZIP

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# In order of preference where two read equally well.
_LEGACY = ("cp1252", "cp932", "euc_jp", "cp850", "mac_roman")
_USUAL_SIGNS = set("°º′″–—‘’“”„«»€£²³µ·×±…§©®\xa0")
_USUAL_LETTERS = set("àáâãäåæçèéêëìíîïñòóôõöøùúûüßœšž")


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip."""
    try:
        limits.FILE_BYTES.check(path.stat().st_size, str(path))
        with path.open("rb") as stream:
            content = stream.read(limits.FILE_BYTES.most + 1)
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        cause = getattr(error, "strerror", None) or error
        raise InputError(str(path), f"cannot be read: {cause}", "Check the path.") from None
    limits.FILE_BYTES.check(len(content), str(path))
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.UNPACKED_BYTES.most + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(str(path), f"is a damaged gzip file: {error}", "Download it again.") from None
        limits.UNPACKED_BYTES.check(len(content), str(path))
    return _without_a_preamble(content)


def _without_a_preamble(content: bytes) -> bytes:
    """Some servers leave a little text before the first entry of a zip archive, which zip tools pass over."""
    start = content.find(ZIP, 0, 65_536)
    is_zip = start > 0 and b"\0" not in content[:start] and zipfile.is_zipfile(io.BytesIO(content))
    return content[start:] if is_zip else content


def open_zip(content: bytes, where: str) -> zipfile.ZipFile:
    """A KMZ or xlsx archive whose unpacked size is within the limit."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise InputError(where, f"is a damaged archive: {error}", "Save it again.") from None
    limits.UNPACKED_BYTES.check(sum(entry.file_size for entry in archive.infolist()), where)
    return archive


def decode(content: bytes, where: str, encoding: str | None = None) -> str:
    """Text with plain newlines, in the encoding that the file marks, that is given, or that reads sensibly."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) // 8:
        encoding = "utf-16-be" if head[0::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(where, f"{encoding!r} is not an encoding", "Try utf-8, cp1252 or cp932.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding:
            cause = f"is not valid {encoding} text"
            raise InputError(f"{where}: line {line}", cause, "Save the file as UTF-8.") from None
        text = _decode_legacy(content, where, line)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")
    if text.startswith("```"):  # Pasted from a page of Markdown.
        text = re.sub(r"\A```.*|\n```\s*\Z", "", text)
    if "\x00" in text:
        raise InputError(where, "is not a text file", "Save it as UTF-8 text.")
    return text


def plain_text(text: str) -> str:
    """Text without the differences that nobody can see: padding, no-break spaces, and split accents."""
    return (
        unicodedata.normalize("NFC", re.sub("[\xa0\u202f]", " ", text))
        .strip()
        .strip("\ufeff\u200b\u200e\u200f")
        .strip()
    )


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file."""
    return decode(read_bytes(path), str(path), encoding)


def _decode_legacy(content: bytes, where: str, line: int) -> str:
    """Choose among the Western and Japanese code pages by how odd each reading looks.

    Statistical detectors are unreliable on a table with a handful of accented letters, so one is
    asked only for a suggestion when no reading is sensible.
    """
    if re.search(rb"\xc3[\xa0-\xbc]", content) and content.decode("utf-8", "replace").count("\ufffd") < len(
        re.findall(rb"\xc3[\xa0-\xbc]", content)
    ):
        raise InputError(f"{where}: line {line}", "mixes UTF-8 with another encoding", "Retype this line.")
    readings = []
    for encoding in _LEGACY:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        # Chinese and Korean files are valid EUC-JP too, so that needs something only Japanese has.
        if encoding == "euc_jp" and not re.search("[ぁ-ヶ]|緯度|名称|番号", text):
            continue
        readings.append((_oddness(text, japanese=encoding in ("cp932", "euc_jp")), encoding, text))
    oddness, encoding, text = min(readings, key=lambda reading: reading[0])
    if oddness > 0.3:
        from charset_normalizer import from_bytes

        guess = from_bytes(content[:100_000]).best()
        raise InputError(
            f"{where}: line {line}",
            "is not UTF-8, and its code page cannot be told for certain",
            "Save it as UTF-8, or give `encoding`"
            + (f" (perhaps {guess.encoding})." if guess and guess.coherence > 0.2 else "."),
        )
    note(f"{where} is not UTF-8; read as {encoding}. If names look wrong, give `encoding`.")
    return text


def _oddness(text: str, japanese: bool) -> float:
    """Share of the non-ASCII characters that would be out of place in Western or in Japanese text."""
    odd = total = 0
    for count, match in enumerate(re.finditer(r"[^\x00-\x7f]+", text)):
        run = match.group()
        before = text[match.start() - 1 : match.start()]
        after = text[match.end() : match.end() + 1]
        total += len(run)
        if japanese:
            inside_a_word = len(run) <= 2 and (before.islower() or after.islower())
            odd += len(run) if inside_a_word else sum(map(_is_rare_in_japanese, run))
        elif len(run) > 3:
            odd += len(run)
        else:
            in_a_word = before.isalpha() and after.isalpha()
            for letter in run:
                misplaced_capital = letter.isupper() and before.islower()
                usual_sign = letter in _USUAL_SIGNS and (not in_a_word or letter in "’–\xa0")
                odd += misplaced_capital or not (usual_sign or letter.lower() in _USUAL_LETTERS)
        if count == 500:
            break
    return odd / max(total, 1)


def _is_rare_in_japanese(letter: str) -> bool:
    """Half-width kana and second-level kanji are what other code pages turn into."""
    if unicodedata.east_asian_width(letter) == "H":
        return True
    return not b"\x81" <= letter.encode("cp932", "replace") < b"\x98\x9f"


def check_nesting(text: str, where: str) -> None:
    """Refuse JSON or TOML whose brackets nest too deeply, before a recursive parser sees it."""

    def depth(source: str) -> int:
        others = bytes(set(range(256)) - set(b"[]{}"))
        brackets = np.frombuffer(source.encode("utf-8", "replace").translate(None, others), np.uint8)
        steps = (brackets & 2).astype(np.int8) - 1  # Bit 1 is set in both opening brackets.
        level = deepest = 0
        for start in range(0, len(steps), 1 << 22):
            levels = level + np.cumsum(steps[start : start + (1 << 22)], dtype=np.int32)
            level = int(levels[-1])
            deepest = max(deepest, int(levels.max()))
        return deepest

    if depth(text) > limits.NESTING.most:
        limits.NESTING.check(depth(re.sub(r'"(?:[^"\\\n]|\\.)*+"', "", text)), where)


def parse_json(text: str, where: str) -> Any:
    """The value of a JSON document."""
    check_nesting(text, where)
    try:
        return json.loads(text)
    except ValueError as error:
        raise InputError(where, f"is not valid JSON: {error}", "Mend that place, or export it again.") from None
