import shutil
import subprocess
import sys

from tests.helpers import ROOT

PROBE = """
from linksim.phy import middle
from linksim.phy.simd import kernel

@kernel
def width():
    return middle.WIDTH
"""
REPORT = "from linksim.phy.probe import width as w; print(w(), len(w.stats.cache_hits))"


def test_a_kernel_is_compiled_again_only_when_source_that_it_reaches_changes(tmp_path):
    phy = tmp_path / "linksim/phy"
    shutil.copytree(ROOT / "linksim/phy", phy, ignore=shutil.ignore_patterns("__pycache__"))
    (phy.parent / "__init__.py").touch()
    (phy / "middle").mkdir()  # A package that only re-exports the name.
    (phy / "middle/__init__.py").write_text("from ..far import WIDTH\n")
    (phy / "probe.py").write_text(PROBE)

    def value_and_hits(width, unrelated):
        (phy / "far.py").write_text(f"WIDTH = {width}\n")
        (phy / "qam.py").write_text(unrelated)
        command = [sys.executable, "-B", "-c", REPORT]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert value_and_hits(1, "") == ["1", "0"]
    assert value_and_hits(1, "# changed") == ["1", "1"]
    assert value_and_hits(2, "# changed") == ["2", "0"]
