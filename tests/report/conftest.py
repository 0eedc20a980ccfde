import pytest

from tests.report import made_up


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    return made_up.write_results(tmp_path_factory.mktemp("cohort"), made_up.study())


@pytest.fixture(scope="session")
def single(tmp_path_factory):
    return made_up.write_results(tmp_path_factory.mktemp("single"), made_up.single_run())
