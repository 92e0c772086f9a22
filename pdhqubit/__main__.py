import sys

from pdhqubit.cli import main

if __name__ == "__main__":
    sys.exit(main())
