import pytest

import romkit


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "data").mkdir()
    return tmp_path / "data"


@pytest.fixture
def imported(tmp_path):
    """Gives the training set of an import."""
    return lambda source, **options: romkit.import_data(source, tmp_path / "stores", **options)[0]
