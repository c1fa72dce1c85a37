"""Hydra's config groups. `${scaled:FULL,QUICK}` picks a value by the `scale` key."""

from pathlib import Path

from omegaconf import DictConfig, OmegaConf

SHIPPED = Path(__file__).parent


def _scaled(full: object, quick: object, *, _root_: DictConfig) -> object:
    value = quick if _root_.scale == "quick" else full
    return OmegaConf.create(value) if isinstance(value, list) else value


OmegaConf.register_new_resolver("scaled", _scaled, replace=True)
