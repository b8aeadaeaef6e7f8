"""The firmware's linker either keeps a program's behaviour, or refuses the program with a file, a line and a cause."""

import subprocess
import sys

import pytest

from gridhop.board.link_scopes import LinkError
from gridhop.board.linker import link
from tests.support.board import interpreter

PACKAGE = {
    "__init__.py": "",
    "main.py": "from fw.deep.app import run\nprint(run())",
    "sums.py": "LIMIT = 2 * 5\nSEEN = []\ndef text(number):\n    SEEN.append(number)\n    return str(number + LIMIT)",
    "rare.py": "from fw import sums\nSIZE = 3\nprint('rare')\ndef rarely():\n    return sums.SEEN",
    "deep/__init__.py": '"""A docstring."""',
}
APP = "deep/app.py"
RUN = "\ndef run(): pass"

# Each case is the text of APP, or several files. `N` is a constant, and `V` is a global that has to be renamed.
GLOBALS = "N = 5\nV = [1]\ndef other(V): pass\n"
KEPT = {
    "argument": "def run(N=N, V=V): return N + 1, V",
    "keyword-only argument": "def f(*, N, V=V): return N, V\ndef run(): return f(N=1), N",
    "star arguments": "def f(*N, **V): return N, V\ndef run(): return f(1, a=2)",
    "lambda argument": "def run(): return (lambda N, V=V: (N, V))(1), N",
    "top-level lambda": "f = lambda N: (N, LATER)\nLATER = 2\ndef run(): return f(1)",
    "nested function's local": "def run():\n def f():\n  N = 1\n  return N\n return f(), N",
    "nested function's name": "def run():\n def N(): return V\n return N()",
    "closure": "def run():\n N = 1\n def f():\n  nonlocal N\n  N += 1\n f()\n return (lambda: N)()",
    "comprehension": "def run(): return [N for N in range(N) if N], {V: N for V in V}, list(V for _ in V), N",
    "nested comprehension": "def run(): return [[N for N in V] + [N] for V in [V] for _ in V]",
    "top-level comprehension": "ALL = [N * 2 for N in range(N)]\ndef run(): return ALL, N",
    "walrus": "def run(): return (N := 1), N",
    "walrus in a comprehension": "def run(): return [(N := v) for v in V], N",
    "except as": "def run():\n try: raise OSError(1)\n except OSError as N: return N.args",
    "with as": "import io\ndef run():\n with io.StringIO('a') as N: return N.read()",
    "for": "def run():\n for N, *V in ['ab']: pass\n return N, V",
    "del": "def run():\n try: del N\n except NameError: return 'local'",
    "local import": "def run():\n import math as N\n from math import floor as V\n return N.ceil(1.5), V(1.5)",
    "class attribute": "class C:\n N = 1\n V = 2\n def f(self): return N, V, self.N\ndef run(): return C().f(), C.V",
    "class body": "class C:\n a = N\n b = [N + v for v in V]\n c = a + 1\ndef run(): return C.a, C.b, C.c",
    "local class": "def run():\n class N(OSError):\n  a = V\n return N.a",
    "decorator": "def twice(f): return lambda: 2 * f()\n@twice\ndef run(twice=N): return twice",
    "negative constant": "A = -2\nB = 1 - N\ndef run(): return A ** 2, B ** 2, 1 - A",
    "floats": "A = 1e999\nB = 1 / 3\nC = -0.5\ndef run(): return A, B, C ** 2",
    "tuples": "A = (1, -2)\nB = A + (N,)\ndef run():\n a, b = B[1], A\n c = a, (b, N)\n return a, b, c",
    "f-string": "A = 'a/b'\ndef run(): return f'{A} {N:03} {V}'",
    "annotations": "def run(a: 'Missing' = 1) -> list:\n b: int = a\n return b",
    "type checking": "TYPE_CHECKING = False\nif TYPE_CHECKING:\n from typing import Any" + RUN,
    "repeated statement": "V.append(2)\nV.append(2)\ndef run(): return V",
    "order of imports": "print('first')\nfrom fw import rare\nprint('last')" + RUN,
    "colliding names": "from fw import sums\nLIMIT = 'own'\ndef run():\n text = sums.text(1)\n return text, LIMIT",
    "local named like a module": "from fw import sums\ndef run(sums='a'): return sums.upper()",
    "alias": "from fw.sums import LIMIT as TOP, text as show\ndef run(): return show(TOP)",
    "part": "from fw import sums\ndef run():\n print(sums.text(1))\n from fw.rare import rarely as N\n return N()",
    "part that imports a part": {
        APP: "def run():\n from fw.late import f\n from fw.rare import rarely\n return f() is rarely()",
        "late.py": "from fw.rare import rarely\ndef f(): return rarely()",
    },
    "import only for its effect": {"main.py": "print(1)\nfrom fw import rare\nprint(2)"},
}

# Each case is the source, with `#!` on the line that must be named, and some words of the cause.
REFUSED = [
    ("FLAG = False\ndef run():\n global FLAG #!\n FLAG = True\n return FLAG", "`global`"),
    ("def run():\n assert run #!", "`assert`"),
    ("def run():\n match 1: #!\n  case N: pass", "`Match`"),
    ("async def f(): pass #!" + RUN, "`AsyncFunctionDef`"),
    ("def run():\n yield #!", "`Yield`"),
    ("N = 1\nif N: #!\n N = 2" + RUN, "`If` is not supported at the top level"),
    ("TYPE_CHECKING = False\nif TYPE_CHECKING: pass #!\nelse: N = 1" + RUN, "`If`"),
    ("TYPE_CHECKING = True\nif TYPE_CHECKING: print(1) #!" + RUN, "`If`"),
    ("try: import json #!\nexcept ImportError: json = None" + RUN, "`Try`"),
    ("for N in 'a': pass #!" + RUN, "`For`"),
    ("import io\nwith io.StringIO() as N: pass #!" + RUN, "`With`"),
    ("N = 1\nN += 1 #!" + RUN, "`AugAssign`"),
    ("N = 1\ndel N #!" + RUN, "`Delete`"),
    ("N = 1\nN = 2 #!" + RUN, "bound twice"),
    ("A, B = 1, 2 #!" + RUN, "only one name"),
    ("A = B = 1 #!" + RUN, "only one name"),
    ("print([(N := n) for n in 'a']) #!" + RUN, "`:=`"),
    ("N = 1\nclass C:\n N = N #!" + RUN, "both a global and an attribute"),
    ("class C:\n if True: N = 1 #!" + RUN, "in a class body"),
    ("from fw import sums\nclass C:\n def SEEN(self): pass\n a = sums.SEEN #!" + RUN, "hidden by a local name"),
    ("from fw import sums\ndef run():\n import json as SEEN\n return sums.SEEN #!", "hidden by a local name"),
    ("def len(x): pass #!" + RUN, "belongs to Python"),
    ("def __getattr__(name): raise AttributeError #!" + RUN, "belongs to Python"),
    ("class SEEN: pass #!" + RUN, "the name of the class"),
    ("SEEN = [] #!\napp_SEEN = []" + RUN, "already in use"),
    ("def run(): return globals() #!", "`globals`"),
    ("N = 1\ndef run(): return eval('N') #!", "`eval`"),
    ("def run(): return __name__ #!", "`__name__`"),
    ("def run(): return run.__name__ #!", "`__name__`"),
    ("from fw import sums\ndef f(): return SEEN #!" + RUN, "not defined at run time"),
    ("N = (1, 2)\ndef run(a=N): return a is N #!", "no identity"),
    ("N = 'a:b'\ndef run(): return f'{N}' #!", "f-string"),
    ("from fw.sums import * #!" + RUN, "`*`"),
    ("from ..sums import text #!" + RUN, "relative"),
    ("import fw.sums #!" + RUN, "`from ... import ...`"),
    ("def run():\n import fw.sums #!", "`from ... import ...`"),
    ("from fw import deep #!" + RUN, "not a module"),
    ("def run():\n from fw import rare #!", "not a module"),
    ("from fw.rare import sums #!" + RUN, "does not itself define"),
    ("from fw import sums\ndef run(): return sums #!", "only as sums.NAME"),
    ("from fw import sums\ndef run():\n sums.LIMIT = 1 #!", "global of another module"),
    ("def run():\n from fw.rare import SIZE #!", "only at the top level"),
    ("from fw import sums\ndef run():\n from fw.sums import text #!", "always loaded"),
    ("def run():\n from fw.rare import rarely\nrun() #!", "at import"),
    ("import json as rare #!" + RUN, "would mean both"),
    ({APP: "import time\nfrom fw import b" + RUN, "b.py": "from time import time #!"}, "would mean both"),
    ({APP: "from fw import b" + RUN, "b.py": "from fw.deep import app #!"}, "circular"),
    ({APP: "from fw import sums\nfrom fw.deep import sums as b #!" + RUN, "deep/sums.py": ""}, "also named"),
    ({APP: RUN, "deep/__init__.py": "print(1) #!"}, "only a docstring"),
    ({"main.py": "from fw import sums\nprint(1) #!\nfrom fw import rare"}, "between two imports"),
    (
        {
            APP: "def run():\n from fw.rare import rarely\n from fw.b import f",
            "b.py": "from fw import sums #!\ndef f(): pass",
        },
        "each get a copy",
    ),
    (
        {APP: "def run(): pass\ndef g():\n from fw.b import f", "b.py": "from fw import main #!\ndef f(): pass"},
        "main.py cannot be imported",
    ),
]


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def output(python, folder, module):
    command = [sys.executable, "-S", "-B"] if python == "CPython" else [interpreter()]
    return subprocess.check_output([*command, "-c", f"import {module}"], cwd=folder, text=True)


@pytest.mark.parametrize("python", ["CPython", "MicroPython"])
@pytest.mark.parametrize("case", KEPT)
def test_a_linked_program_prints_what_its_source_prints(tmp_path, case, python):
    files = KEPT[case] if isinstance(KEPT[case], dict) else {APP: GLOBALS + KEPT[case]}
    source = write(tmp_path / "source" / "fw", PACKAGE | files)
    board = write(tmp_path / "board", link(source))
    assert output(python, board, "main") == output(python, source.parent, "fw.main") != ""


@pytest.mark.parametrize(("source", "cause"), REFUSED)
def test_valid_python_that_cannot_be_linked_is_refused_with_file_line_and_cause(tmp_path, source, cause):
    files = source if isinstance(source, dict) else {APP: source}
    folder = write(tmp_path / "fw", PACKAGE | files)
    output("CPython", tmp_path, "fw.main")
    ((name, text),) = [(name, text) for name, text in files.items() if "#!" in text]
    line = text.partition("#!")[0].count("\n") + 1
    with pytest.raises(LinkError) as refusal:
        link(folder)
    assert str(refusal.value).startswith(f"{folder / name}:{line}: ")
    assert cause in str(refusal.value)


def test_micropythons_const_is_refused(tmp_path):
    with pytest.raises(LinkError, match=r"app\.py:1: .*`const`"):
        link(write(tmp_path / "fw", PACKAGE | {APP: "from micropython import const\n_N = const(1)" + RUN}))


def test_modules_are_joined_and_constants_inlined(tmp_path):
    files = link(write(tmp_path / "fw", PACKAGE | {APP: KEPT["part"]}))
    assert sorted(files) == ["fw/__init__.py", "fw/rare.py", "main.py"]
    assert "LIMIT" not in files["fw/__init__.py"]


def test_a_swap_still_allocates_nothing(tmp_path):
    swap = "import micropython\ndef run(a=1, b=2):\n micropython.heap_lock()\n a, b = b, a\n micropython.heap_unlock()"
    board = write(tmp_path / "board", link(write(tmp_path / "fw", PACKAGE | {APP: swap + "\n return a, b"})))
    assert output("MicroPython", board, "main") == "(2, 1)\n"
