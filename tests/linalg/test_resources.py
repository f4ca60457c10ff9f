import threading
from functools import partial

import torch

from torchfda._linalg import threads_for


def test_a_thread_that_starts_during_small_work_keeps_its_threads(request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(3)
    seen, before = [], torch.__config__.parallel_info()
    with threads_for(100):
        (other := threading.Thread(target=lambda: seen.append(torch.get_num_threads()))).start()
        other.join()
        during = torch.__config__.parallel_info()
    assert seen == [3]
    assert "_threads() : 3" in before
    assert "get_max_threads() : 3" not in during  # of OpenMP and of MKL
    assert torch.__config__.parallel_info() == before
