"""One module a figure: compute the numbers, state the claims, draw.

This folder is installed as `jbpe.experiments`. Its own imports are relative, so that mypy can
follow them where it lies.
"""

from typing import Any

Config = dict[str, Any]  # whatever the YAML holds
