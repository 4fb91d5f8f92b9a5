import pytest

from rredcot.grading.grader import Grader


@pytest.fixture(scope="session")
def grader():
    with Grader() as shared:
        yield shared
