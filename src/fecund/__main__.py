"""Runs the command as ``python -m fecund``."""

from fecund.cli.main import main

if __name__ == "__main__":
    main()
