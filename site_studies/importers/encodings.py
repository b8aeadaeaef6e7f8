"""Decodes an export that may be in any text encoding."""

import re
from collections.abc import Callable
from importlib.util import find_spec

from aggregator_service.errors import InputError
from aggregator_service.settings.files import unicode_encoding

_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]


def decode(data: bytes, encoding: str | None, note: Callable[[str], None]) -> str:
    chosen = encoding or unicode_encoding(data)
    try:
        text = data.decode(chosen)
    except LookupError:
        raise InputError(f"--encoding: unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if error.end == len(data) and error.reason in ("unexpected end of data", "truncated data"):
            text = data[: error.start].decode(chosen)  # cut off within its last character
        elif encoding or chosen.startswith(("utf-16", "utf-32")):
            raise InputError(f"byte {error.start} is not {chosen}; name the right encoding with --encoding") from error
        else:
            guess = _guess(data)
            note(f"The file is not clean UTF-8, so names are read as {guess} and may be garbled (--encoding).")
            text = data.removeprefix(b"\xef\xbb\xbf").decode(guess, errors="replace")
    if text.count("\0") and re.search(r"[\x01-\x08]", text[:4096]):
        raise InputError("not a text file; expected CSV, TSV, JSON or xlsx, perhaps gzipped")
    return text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _guess(data: bytes) -> str:
    runs = re.findall(rb"[\x80-\xff]+", data[:1_000_000])
    if 2 * sum("\ufffd" not in run.decode(errors="replace") for run in runs) > len(runs):
        return "utf-8"  # with a stray byte
    # Western text has accents here and there; other scripts fill whole words.
    if sum(map(len, runs)) >= 2 * len(runs) and find_spec("charset_normalizer"):
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff]*", data[:1_000_000]))
        if best := from_bytes(words, cp_isolation=_OTHER_SCRIPTS).best():
            return best.encoding
    return "cp1252"
