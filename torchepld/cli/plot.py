"""torchepld plot: redraw the figures of a folder, and list their files."""

from argparse import Namespace

import torchepld


def main(arguments: Namespace, began: float) -> int:
    print(*torchepld.plot(arguments.folder), sep="\n")
    return 0
