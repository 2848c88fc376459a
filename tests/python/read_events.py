"""Prints, as JSON, the points of each scalar and histogram that TensorBoard finds in a run."""

import json
import sys

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

# With no purging, a step that was written twice shows twice.
events = EventAccumulator(sys.argv[1], {"scalars": 0, "histograms": 0}, purge_orphaned_data=False)
events.Reload()
found = {tag: [[e.step, e.value] for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]}
for tag in events.Tags()["histograms"]:
    found[tag] = [
        [step, {"min": bins.min, "max": bins.max, "counts": list(map(int, bins.bucket))}]
        for step, bins in ((e.step, e.histogram_value) for e in events.Histograms(tag))
    ]
print(json.dumps(found))
