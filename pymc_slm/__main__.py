"""python -m pymc_slm is the `pymc-slm` command."""

import sys

from pymc_slm.output.command.main import main

if __name__ == "__main__":
    sys.exit(main())
