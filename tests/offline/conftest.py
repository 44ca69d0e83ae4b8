import pytest


@pytest.fixture(autouse=True)
def _after_compiling(compiled):
    pass
