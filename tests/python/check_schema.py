"""Prints, as JSON, the specs that a JSON Schema rejects. Usage: check_schema.py SCHEMA SPEC..."""

import json
import re
import sys
from pathlib import Path

import yaml
from jsonschema import Draft7Validator

# Editors read YAML 1.2, in which 1e-8 is a number.
yaml.SafeLoader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"^\d+e-?\d+$"), None)
schema = json.loads(Path(sys.argv[1]).read_text())
Draft7Validator.check_schema(schema)
validator = Draft7Validator(schema)
specs = {name: yaml.safe_load(Path(name).read_text()) for name in sys.argv[2:]}
print(json.dumps([name for name, spec in specs.items() if not validator.is_valid(spec)]))
