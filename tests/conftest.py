import os
from pathlib import Path

import pytest
from sklearn.datasets import dump_svmlight_file

from dipgm_fast._cli.main import main

from .samples import make_shards


@pytest.fixture(scope="session")
def data():
    """The folder of public LIBSVM files."""
    folder = Path(os.environ.get("DIPGM_DATA") or "unset")
    if not (folder / "a9a.bz2").is_file():
        pytest.skip("DIPGM_DATA does not name a folder with the public data sets")
    return folder.resolve()


@pytest.fixture
def table():
    """A small classification set of numbers with three decimals."""
    X, y = make_shards("logistic", [60], 6, density=0.7)[0]
    return X.toarray().round(3) / 2, y


@pytest.fixture
def libsvm_file(tmp_path, table):
    dump_svmlight_file(*table, str(tmp_path / "train.svm"), zero_based=False)
    return tmp_path / "train.svm"


@pytest.fixture
def dipgm(capsys):
    """Runs the command in this process, and returns its status, output and errors."""

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        output, errors = capsys.readouterr()
        return (
            status,
            output,
            "".join(line for line in errors.splitlines(True) if not line.startswith("Compiling")),
        )

    return call
