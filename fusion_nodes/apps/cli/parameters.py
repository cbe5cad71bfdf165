"""`fusion-nodes parameters`: print a node's parameter file, to copy and edit."""

import argparse

from fusion_nodes.apps.catalogue import NODES
from fusion_nodes.apps.reference import parameter_file, reference_page


def add_arguments(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group(required=True)
    choice.add_argument("node", nargs="?", choices=NODES)
    choice.add_argument("--page", action="store_true", help="print all nodes' as Markdown")


def run(options: argparse.Namespace) -> None:
    print(reference_page() if options.page else parameter_file(options.node), end="")
