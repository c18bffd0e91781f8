"""From a file's bytes to clean text, however the file was saved."""

import codecs
import re
import unicodedata
from os import PathLike
from pathlib import Path

from oedengine.errors import ProblemError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# The cores of the Chinese and Korean pages: their extensions would accept any Japanese text as well.
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp932", "gb2312", "euc_kr", "cp950", "cp1255", "cp1256", "cp874"]
_FENCED = re.compile(r"\A(\s*)```\w*[ ]*(\n.*\n)```\s*\Z", re.DOTALL)


def fault(name: str, line: int | None, message: str) -> ProblemError:
    """A fault in a file. Its path reads `plan.csv, line 3`."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in name[-200:])
    return ProblemError.at(", ".join(filter(None, [shown, f"line {line}" if line else ""])), message)


def read_bytes(path: str | PathLike[str]) -> bytes:
    try:
        return Path(path).expanduser().read_bytes()
    except FileNotFoundError:
        raise fault(str(path), None, "there is no such file") from None
    except IsADirectoryError:
        raise fault(str(path), None, "this is a folder, not a file") from None
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise fault(str(path), None, f"the file cannot be read: {reason}") from None


def decode_text(content: bytes, name: str = "") -> str:
    """Text from UTF-8, UTF-16, UTF-32 or a Windows code page, with plain line ends and spaces."""
    encoding = _unicode_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            line = content[: error.start].decode(encoding, "replace").count("\n") + 1
            raise fault(name, line, "the text is damaged here; save the file again as UTF-8") from None
        text = _from_code_page(content)
    if "\0" in text.rstrip("\0"):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise fault(name, line, "this is not text: it holds a zero byte")
    return tidy(text)


def tidy(text: str) -> str:
    """Undo what editors, web pages and chats add. Lines keep their numbers."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\x1a")
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text))
        text = re.sub("[\u00a0\u2009\u202f]", " ", text)
    fenced = _FENCED.match(text)
    return fenced[1] + fenced[2] if fenced else text


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of each ASCII letter.
    head = content[:2000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 16:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _from_code_page(content: bytes) -> str:
    # Western text has an accent here and there. Whole words of high bytes are another script.
    if re.search(rb"[\x80-\x9f\xa1-\xff]{4}", content):
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff]*", content[:200_000]))
        for match in from_bytes(words, cp_isolation=_OTHER_SCRIPTS):
            try:
                return content.decode(match.encoding)
            except UnicodeDecodeError:
                continue
    return content.decode("cp1252", "replace")
