"""The real umqtt.simple, which is not ours to commit. GRIDHOP_UMQTT may name a folder that holds umqtt/simple.py."""

import hashlib
import html
import io
import os
import re
import subprocess
import sys
import tarfile
from pathlib import Path
from urllib.parse import urljoin
from urllib.request import urlopen

from aggregator_service.settings.files import write_atomically
from tests.support.tools import REPOSITORY, missing

PROJECT = "micropython-umqtt-simple"
SHA256 = "b6a2520239e3992c63a7de9370ee9b3d9d27819a90359c521f1c0f7ccab8d12f"


def umqtt_folder():
    if given := os.environ.get("GRIDHOP_UMQTT"):
        return Path(given).resolve()
    module = REPOSITORY / ".cache" / "umqtt" / "umqtt" / "simple.py"
    if not module.exists():
        try:
            source = _download()
        except OSError as error:
            missing(f"umqtt.simple cannot be fetched ({error}); set GRIDHOP_UMQTT")
        module.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(module, source)
    return module.parents[1]


def _download():
    """pip cannot install this archive, so ask pip only which index it uses."""
    usage = subprocess.check_output(
        [sys.executable, "-m", "pip", "download", "--help"], text=True, env=os.environ | {"COLUMNS": "500"}
    )
    index = re.search(r"Package\s+Index\s+\(default\s+([^\s)]+)\)", usage)[1]
    with urlopen(f"{index.rstrip('/')}/{PROJECT}/", timeout=60) as page:
        link = re.search(r'href="([^"]*1\.3\.4\.tar\.gz[^"]*)"', page.read().decode())[1]
        address = urljoin(page.url, html.unescape(link))
    with urlopen(address, timeout=60) as download:
        archive = download.read()
    assert hashlib.sha256(archive).hexdigest() == SHA256, hashlib.sha256(archive).hexdigest()
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        return tar.extractfile(next(name for name in tar.getnames() if name.endswith("umqtt/simple.py"))).read()
