"""The `stmpc-gym` command. Commands import what they need when they run, so `--help` is quick."""

from stmpc_gym.cli._app import main

__all__ = ["main"]
