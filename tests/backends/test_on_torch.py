import pytest

from tests.backend import run_shared_tests


@pytest.mark.slow
def test_the_shared_tests_pass_without_tensorflow():
    run_shared_tests("torch")
