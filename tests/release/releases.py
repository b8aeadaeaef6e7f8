"""The recorded releases, and running their code."""

import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.tools import REPOSITORY, missing, tool

HERE = Path(__file__).parent
RECORDED = HERE / "recorded"
FIRST, SECOND = RECORDED / "978b2bb", RECORDED / "29aa289"
COMMITS = sorted(folder.name for folder in RECORDED.iterdir() if folder.is_dir())


class Export:
    """A commit's files in a folder."""

    def __init__(self, commit, folder):
        archive = subprocess.run([tool("git"), "-C", REPOSITORY, "archive", commit], capture_output=True)
        if archive.returncode:
            missing(f"the released commit {commit} is not in this clone")
        subprocess.run([tool("tar"), "-x", "-C", folder], input=archive.stdout, check=True)
        shutil.copy(HERE / "import_fence.py", folder / "sitecustomize.py")
        self.folder = folder

    def python(self, *arguments):
        """A command line that imports only the release. Child processes inherit the path and `import_fence.py`."""
        return ["env", f"PYTHONPATH={self.folder}", sys.executable, "-P", *map(str, arguments)]

    def gridhop(self, *arguments):
        return self.python("-m", "gridhop", *arguments)
