"""`tailmargin report`."""

from argparse import Namespace

from tailmargin.report.write import write_report


def main(options: Namespace) -> None:
    write_report(options.folder, options.force)
