"""Prints, as JSON, what TensorBoard's own back end serves to its HParams and Text tabs."""

import json
import sys
from typing import Any

from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.plugins import base_plugin
from tensorboard.plugins.hparams.hparams_plugin import HParamsPlugin
from tensorboard.plugins.text.text_plugin import TextPlugin
from werkzeug.test import Client

folder = sys.argv[1]
events = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(folder).Reload()
provider = data_provider.MultiplexerDataProvider(events, folder)
context = base_plugin.TBContext(logdir=folder, data_provider=provider)


def fetch(plugin: Any, route: str, **query: str) -> Any:
    return Client(plugin(context).get_plugin_apps()[route]).get(query_string=query).json


request = json.dumps({"allowedStatuses": ["STATUS_UNKNOWN"], "sliceSize": 100})
runs = {}
for group in fetch(HParamsPlugin, "/session_groups", request=request)["sessionGroups"]:
    runs[group["name"]] = {
        "settings": group["hparams"],
        "metrics": {value["name"]["tag"]: value["value"] for value in group["metricValues"]},
        "text": fetch(TextPlugin, "/text", run=group["name"], tag="spec")[0]["text"],
    }
print(json.dumps(runs))
