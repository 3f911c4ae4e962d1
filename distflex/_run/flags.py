"""Parsing a command's flags. This imports nothing slow, and does not start MPI."""

import argparse
from typing import NoReturn

from .._errors import InputError


class FlagParser(argparse.ArgumentParser):
    """Raises `InputError` for a bad flag, so that one rank reports it like any other mistake."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")
