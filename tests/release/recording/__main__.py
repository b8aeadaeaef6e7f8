"""Records the release whose commit is given."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.release.releases import HERE, RECORDED, Export

if __name__ == "__main__":
    (commit,) = sys.argv[1:]
    target = (RECORDED / commit).resolve()
    if (target / "surface.json").exists():
        sys.exit(f"{commit} is recorded already")
    with tempfile.TemporaryDirectory() as folder:
        export = Export(commit, Path(folder))
        shutil.copytree(HERE, export.folder / "tests" / "release", dirs_exist_ok=True)
        subprocess.run(export.python("-m", "tests.release.recording.files", target), check=True)
