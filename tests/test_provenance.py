import subprocess
import sys

import jax
import numpy as np

import lsm
from lsm.provenance import provenance, source_digest


def test_the_versions_are_those_that_run():
    found = provenance()
    assert (found["lsm"], found["jax"]) == (lsm.__version__, jax.__version__)
    assert found["numpy"] == np.__version__
    assert sys.version.startswith(found["python"])


def test_the_digest_follows_the_code_and_not_its_place_or_line_endings(tmp_path):
    def digest(folder, name, text):
        (tmp_path / folder / "part").mkdir(parents=True)
        (tmp_path / folder / "part" / name).write_bytes(text)
        return source_digest(tmp_path / folder)

    first = digest("first", "a.py", b"x = 1\ny = 2\n")
    assert digest("windows", "a.py", b"x = 1\r\ny = 2\r\n") == first
    assert digest("edited", "a.py", b"x = 1\ny = 3\n") != first
    assert digest("renamed", "b.py", b"x = 1\ny = 2\n") != first


def test_it_does_not_import_jax():
    code = "import sys, lsm.provenance as p; p.provenance(); sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
