"""Text is the same in every encoding and with every line end."""

import codecs
import subprocess
import sys
from pathlib import Path

import pytest

from compartml.errors import InputError
from compartml.files.options import ReadOptions
from compartml.files.text import Decoded, read_text

SPEC = "# modèle 模型\nparameter β = 0.3\nS → I at β*S*I\n"


@pytest.fixture
def read(tmp_path):
    def read(data, encoding=None):
        (tmp_path / "m.cml").write_bytes(data)
        return read_text(tmp_path / "m.cml", encoding)

    return read


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_unicode(read, mark, codec, end):
    assert read((mark + SPEC.replace("\n", end)).encode(codec)) == Decoded(SPEC, None)


@pytest.mark.parametrize(
    ("content", "page"),
    [
        ("# modèle à deux âges\nI -> R at g × I\n", "cp1252"),
        ("parameter β = 0.3, γ = 0.1, μ_H = 0\n", "cp1253"),
        ("# Модель распространения гриппа в школе\nS = 1\n", "cp1251"),
        ("# 这是一个传染病模型，用于研究学校里的流感\nS → I at β*S*I\n", "gb18030"),
        ("# これは学校でのインフルエンザのモデルです\nS → I at β*S*I\n", "cp932"),
    ],
)
def test_a_code_page_is_guessed_and_reported(read, content, page):
    assert read(content.encode(page)) == Decoded(content, page)


def test_a_declaration_is_used_unless_the_text_is_unicode(read):
    content = "\n# coding: cp1251\nparameter я = 1\n"
    for codec in ("cp1251", "utf-8", "utf-16"):
        assert read(content.encode(codec)) == Decoded(content, None)


def test_a_mark_wins_over_the_argument(read):
    assert read("я".encode("cp1251"), "cp1251").text == "я"
    assert read(codecs.BOM_UTF8 + "я".encode(), "cp1251").text == "я"


def test_one_stray_byte_does_not_spoil_utf8(read):
    assert read(b"# caf\xe9\n" + "β = 1".encode()) == Decoded("# café\nβ = 1", "cp1252")


@pytest.mark.parametrize(
    ("data", "encoding", "cause"),
    [
        (bytes(range(256)), None, "binary"),
        (bytes(100), None, "binary"),
        (b"PK\x03\x04abc", None, "zip archive"),
        (b"# coding: klingon\n\xe9", None, "line 1: 'klingon' is not a known encoding"),
        (b"a\nb\n\xe9", "utf-8", "line 3: the text is not valid utf-8"),
        (b"a", "base64", "not a known encoding"),
        (codecs.BOM_UTF16_LE + b"a\0b", None, "not valid utf-16"),
    ],
)
def test_refused_content(read, data, encoding, cause):
    with pytest.raises(InputError, match=cause):
        read(data, encoding)


def test_refused_paths(read, tmp_path, monkeypatch):
    assert read(b"").text == ""
    with pytest.raises(InputError, match=r"did you mean 'm\.cml'"):
        read_text(tmp_path / "n.cml")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="cannot be read"):
        read_text(tmp_path / "a\0b")
    monkeypatch.setattr("compartml.limits.DATA_FILE_BYTES", 10)
    with pytest.raises(InputError, match="larger than"):
        read(b"a" * 11)


@pytest.mark.parametrize(
    "option",
    [{"decimal": ";"}, {"dates": "dmy"}, {"missing": "1"}, {"encoding": "x"}, {"sheet": ""}],
)
def test_invalid_options(option):
    with pytest.raises(InputError):
        ReadOptions(**option)


def test_importing_loads_no_large_library():
    code = (
        "import sys, compartml.files.text, compartml.files.options;"
        "assert not {'numpy', 'openpyxl', 'charset_normalizer'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
