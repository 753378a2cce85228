"""Nothing is imported before it is needed, and nothing depends on having been."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import bidag_sk


def python(*arguments):
    paths = [str(Path(bidag_sk.__file__).parents[1]), *sys.path]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, check=True
    )


def test_help_imports_no_numerical_library():
    done = python("-X", "importtime", "-m", "bidag_sk", "--help")
    assert "--covariance" in done.stdout
    assert not re.search("numpy|pandas|numba|sklearn", done.stderr)


@pytest.mark.slow
def test_load_works_as_the_first_call():
    models = sorted((Path(__file__).parent / "fixtures").glob("*.bidag"))
    code = "import sys; from bidag_sk import load; print(len([*map(load, sys.argv[1:])]))"
    assert int(python("-c", code, *models).stdout) == len(models) > 0
