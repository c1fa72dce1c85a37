"""Hydra's config groups. `${scaled:FULL,QUICK}` picks a value by the `scale` key."""

from typing import Any

from omegaconf import OmegaConf


def _scaled(full: Any, quick: Any, *, _root_: Any) -> Any:
    value = quick if _root_.scale == "quick" else full
    return OmegaConf.create(value) if isinstance(value, list) else value


OmegaConf.register_new_resolver("scaled", _scaled, replace=True)
