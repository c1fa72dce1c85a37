"""Hydra's config groups. `${scaled:FULL,QUICK}` picks a value by the `scale` key."""

from omegaconf import DictConfig, OmegaConf


def _scaled(full: object, quick: object, *, _root_: DictConfig) -> object:
    value = quick if _root_.scale == "quick" else full
    return OmegaConf.create(value) if isinstance(value, list) else value


OmegaConf.register_new_resolver("scaled", _scaled, replace=True)
