"""``hebtorch train``: LightningCLI, around one task and one DataModule."""

from collections.abc import Sequence


def main(argv: Sequence[str]) -> None:
    from hebtorch.cli.training.command import train

    train(list(argv))
