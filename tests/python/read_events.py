"""Prints, as JSON, the steps and values of each scalar that TensorBoard finds in a run folder."""

import json
import sys

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

# With no purging, a step that was written twice shows twice.
events = EventAccumulator(sys.argv[1], size_guidance={"scalars": 0}, purge_orphaned_data=False)
events.Reload()
tags = events.Tags()["scalars"]
print(json.dumps({tag: [[e.step, e.value] for e in events.Scalars(tag)] for tag in tags}))
