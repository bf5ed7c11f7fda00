"""A loop's latest samples and events, in memory, for those who watch it live."""

from collections import deque
from itertools import pairwise
from time import monotonic

from db.records import Event, SampleRecord

KEPT = 50
LATE = 2.5  # samples, after which the values are stale
LEAST_PATIENCE = 1.0  # seconds


class Feed:
    def __init__(self, sample_time: float) -> None:
        self.samples: deque[SampleRecord] = deque(maxlen=KEPT)
        self.events: deque[Event] = deque(maxlen=KEPT)
        self.event_count = 0
        self.auto_since: float | None = None  # plant time
        self._sample_time, self._counts = sample_time, [0, 0]  # of samples outside `auto`, and in it
        self._arrivals: deque[float] = deque(maxlen=6)

    def add_sample(self, sample: SampleRecord) -> None:
        self.samples.append(sample)
        self._arrivals.append(monotonic())
        self._counts[sample.mode == "auto"] += 1
        self.auto_since = (self.auto_since or sample.time) if sample.mode == "auto" else None

    def add_event(self, event: Event) -> None:
        self.events.append(event)
        self.event_count += 1

    @property
    def auto_share(self) -> float:
        return self._counts[True] / max(sum(self._counts), 1)

    @property
    def patience(self) -> float:
        """Wall-clock seconds after which the next sample is overdue. A trigger may come at any pace."""
        gaps = sorted(later - earlier for earlier, later in pairwise(self._arrivals))
        return max(LATE * min(gaps[len(gaps) // 2] if gaps else self._sample_time, self._sample_time), LEAST_PATIENCE)

    @property
    def is_stale(self) -> bool:
        return not self._arrivals or monotonic() - self._arrivals[-1] > self.patience
