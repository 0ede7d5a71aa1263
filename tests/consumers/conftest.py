from collections.abc import Iterator

import pytest
from support import Demo, start_demo


@pytest.fixture(scope="module")
def demo() -> Iterator[Demo]:
    """Each file gets a demo of its own, since some of them write to it."""
    with start_demo() as started:
        yield started
