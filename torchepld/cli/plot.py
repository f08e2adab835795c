"""torchepld plot."""

from argparse import Namespace

import torchepld


def main(arguments: Namespace, began: float) -> int:
    print(*torchepld.plot(arguments.folder), sep="\n")
    return 0
