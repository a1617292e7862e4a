import os
import subprocess
import sys

import pytest

import linksim
from linksim.studies.fingerprint import fingerprint
from tests.helpers import ROOT

NOTEBOOK = """
import dataclasses, enum, functools, logging, threading
import numba, numpy as np, pandas as pd
from scipy.optimize import minimize as search

STEP, UNUSED = 0.1, 7
TABLE, FRAME = np.arange(3000), pd.DataFrame({"a": [21.0]})
NAMES = {"alpha", "beta", "gamma"}
LOCK, LOG = threading.Lock(), logging.getLogger("mine")

class Mode(enum.Enum):
    FAST = 18

@functools.cache
def cached(x):
    return x + 11

@numba.njit
def compiled(x):
    return x + 12

def helper(x):
    return [helper(y) + 2 for y in x] + [STEP, TABLE, NAMES, LOCK, LOG, search, FRAME, Mode.FAST]

def closure(width):
    return lambda x: x * width

class Base:
    limit = 13

    @property
    def edge(self):
        return 14

    @staticmethod
    def still():
        return 19

@dataclasses.dataclass
class Learner(Base):
    rate: float
    inner: object
    rng: object = dataclasses.field(default_factory=lambda: np.random.default_rng(20))

    def __call__(self, problem, default=4, *, keyword=5, extra=0):
        return helper(problem) + cached(1) + compiled(1)  # a remark

inner = closure(3)
inner.independent = True
part = functools.partial(Learner(0.25, inner).__call__, extra=6)
"""


def digest(source):
    exec(source, names := {"__name__": "__main__"})
    return fingerprint(names["part"])[0]


@pytest.mark.parametrize(
    "text",
    [
        *("0.1", "3000", "21.0", "gamma", "= 18", "+ 11", "+ 12", "+ 2", "= 13", "n 14", "n 19"),
        *("(20", "default=4", "keyword=5", "closure(3", "0.25", "extra=6"),
    ],
)
def test_a_change_in_anything_that_a_part_reaches_is_noticed(text):
    assert NOTEBOOK.count(text) == 1
    assert digest(NOTEBOOK.replace(text, f"{text}1")) != digest(NOTEBOOK)


def test_other_changes_are_noticed_and_idle_ones_are_not():
    def same(old, new):
        assert old in NOTEBOOK
        return digest(NOTEBOOK.replace(old, new)) == digest(NOTEBOOK)

    assert not same("x * width", "x / width") and not same("= True", "= False")
    assert not same("minimize as", "root as")
    assert same("0.1, 7", "0.1, 8") and same("a remark", "another") and same("\nSTEP", "\n\n\nSTEP")


def test_an_unchanged_part_has_the_same_digest_in_another_process():
    script = f"{NOTEBOOK}\nfrom linksim.studies.fingerprint import *\nprint(fingerprint(part)[0])"
    env = os.environ | {"PYTHONHASHSEED": "5"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, env=env, cwd=ROOT)
    assert done.stdout.decode().strip() == digest(NOTEBOOK), done.stderr


@pytest.mark.parametrize(
    "source",
    [
        "import mine\npart = lambda: mine.used()",
        "from mine import used as part",
        "import mine\npart = lambda: getattr(mine, 'used')()",
        "def part():\n    from mine import used\n    return used()",
    ],
)
def test_the_users_own_modules_are_followed(source, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text("GAIN = 1\ndef used():\n    return GAIN\n")
    monkeypatch.syspath_prepend(tmp_path)
    try:
        before = digest(source)
        sys.modules["mine"].GAIN = 2
        assert digest(source) != before
    finally:
        del sys.modules["mine"]


def test_a_library_outside_site_packages_is_not_the_users_code(tmp_path, monkeypatch):
    """As with a .pth file. The user's module beside it, which no installer recorded, is."""
    (tmp_path / "heavy").mkdir()
    (tmp_path / "heavy/__init__.py").write_text("def layer():\n    return 1\n")
    (tmp_path / "heavy-2.0.dist-info").mkdir()
    (tmp_path / "heavy-2.0.dist-info/RECORD").write_text("heavy/__init__.py,,\n")
    (tmp_path / "agent.py").write_text("import heavy\ndef act():\n    return heavy.layer()\n")
    monkeypatch.syspath_prepend(tmp_path)
    try:
        import agent

        assert fingerprint(agent.act)[1] == [agent]
    finally:
        del sys.modules["agent"], sys.modules["heavy"]


def test_linksims_layout_and_version_do_not_count_but_a_scenarios_keys_do(monkeypatch):
    source = (
        "import linksim\nfrom linksim import Paths, load\nS = linksim.Scenario(snr_db=3)\n"
        "part = lambda: (linksim, Paths, load, S, S.tx)"
    )
    before = digest(source)
    assert digest(source.replace("=3", "=4")) != before
    monkeypatch.setattr(linksim.Paths, "__module__", "linksim.elsewhere")
    monkeypatch.setattr(linksim.load, "__code__", (lambda path: None).__code__)
    monkeypatch.setattr(linksim, "__version__", "9")
    assert digest(source) == before
