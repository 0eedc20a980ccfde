import threading
import time
from types import SimpleNamespace

from o18jax.workflow.cohort import workers


def test_readers_wait_for_a_slow_device(monkeypatch):
    waiting, most, device = set(), [], threading.Lock()

    class Readers(list):
        def call(self, _, work, cores):
            waiting.add(work.number)
            most.append(len(waiting))

    class Fitters(list):
        def call(self, _, work, prepared, cores):
            with device:
                time.sleep(0.005)
                waiting.remove(work.number)

    monkeypatch.setattr(
        workers, "_start_pools", lambda *_: workers._Pools(Readers("abc"), Fitters("d"), None)
    )
    with workers.local_workers(3, "auto") as run:
        assert [failure for _, failure in run([SimpleNamespace(number=n) for n in range(50)])] == [""] * 50
    assert max(most) == 5
