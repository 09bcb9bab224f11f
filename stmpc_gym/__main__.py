"""`python -m stmpc_gym` is the `stmpc-gym` command."""

from stmpc_gym.cli import main

if __name__ == "__main__":
    main()
