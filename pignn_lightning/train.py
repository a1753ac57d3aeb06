"""python -m pignn_lightning.train network=pescara"""

import hydra
from omegaconf import DictConfig

from pignn_lightning.files import CONFIG_FOLDER
from pignn_lightning.hydra_app import run_app, run_job


@hydra.main(config_path=CONFIG_FOLDER, config_name="train", version_base="1.3")
def main(config: DictConfig) -> float:
    """Train a model. Return its best validation score, which a sweeper can minimise."""
    return run_job("train", config)


if __name__ == "__main__":
    run_app(main)
