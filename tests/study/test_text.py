"""Short texts, on which a guess of the encoding by their language would fail."""

import pytest

from hpcrom.errors import InputError
from hpcrom.study.text import decode

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
@pytest.mark.parametrize(
    "text", ["a\n1\nDüse 1", "a\n1\n°C", "#ß\n", "Re;ÄÖÜ\n1,5;€\n", "#\u201ca\u201d\n", "1", ""]
)
def test_short_text_is_read_back(text, encoding):
    assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize("encoding", ["cp850", "cp1251", "shift_jis", "mac_roman"])
def test_another_code_page_keeps_its_numbers_and_keys(encoding):
    comment = "ü Å верх 、喷".encode(encoding, errors="ignore")
    assert decode(b"a = 1.5 # " + comment + b"\r\n").startswith("a = 1.5 # ")


@pytest.mark.parametrize("data", [bytes(range(256)), b"Re,U\n1,\x002\n"])
def test_binary_data_are_refused(data):
    with pytest.raises(InputError, match="binary"):
        decode(data)
