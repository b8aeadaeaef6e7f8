"""Linked and shortened, a package must do what it did. The firmware's tests run on the real result."""

import subprocess
import sys

import pytest

from gridhop.board.linker import link
from gridhop.board.shortener import shortened

SOURCES = {
    "__init__.py": "",
    "main.py": "from fw.deep.loop import run\nrun()",
    "sums.py": "LIMIT = 2 * 5\nSEEN = []\ndef text(number):\n    SEEN.append(number)\n    return str(number + LIMIT)",
    "rare.py": "from fw import sums\ndef rarely():\n    return sums.SEEN",
    "deep/__init__.py": "",
    "deep/loop.py": """
from fw import sums
LIMIT = "own"
class Counter:
    def __init__(self, start, step=1):
        self._count, self._step, self._shared = start, step, 7
    def next(self, LIMIT):
        self._count += self._step + LIMIT
        return [self._count for _ in "a"]
def run():
    from fw.rare import rarely
    text, counter = sums.text(1), Counter(3, step=2)
    print(text, LIMIT, counter.next(100), counter._shared, rarely())
""",
}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def test_names_that_collide_or_are_shadowed_keep_their_meaning(tmp_path):
    files = shortened(link(write(tmp_path / "source" / "fw", SOURCES)))
    assert sorted(files) == ["fw/__init__.py", "fw/rare.py", "main.py"]
    assert not any(name in files["fw/__init__.py"] for name in ("LIMIT", "_count", "start"))
    printed = subprocess.check_output([sys.executable, write(tmp_path / "board", files) / "main.py"], text=True)
    assert printed == "11 own [105] 7 [1]\n"


@pytest.mark.parametrize(
    ("main", "complaint"),
    [("from fw import sums\nprint(sums)", "only as sums.NAME"), ("class Error(OSError): pass", "with its base's")],
)
def test_what_cannot_be_linked_safely_is_refused(tmp_path, main, complaint):
    with pytest.raises(ValueError, match=complaint):
        shortened(link(write(tmp_path / "fw", SOURCES | {"main.py": main})))
