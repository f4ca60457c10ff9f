import threading

import pytest
import torch

from torchfda._linalg import threads_for


@pytest.fixture
def _three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.mark.usefixtures("_three_threads")
def test_a_thread_that_starts_during_small_work_keeps_its_threads():
    seen, before = [], torch.__config__.parallel_info()
    with threads_for(100):
        (other := threading.Thread(target=lambda: seen.append(torch.get_num_threads()))).start()
        other.join()
        during = torch.__config__.parallel_info()
    assert seen == [3]
    assert "_threads() : 3" in before
    assert "get_max_threads() : 3" not in during  # of OpenMP and of MKL
    assert torch.__config__.parallel_info() == before
