import os
import sys

if __name__ == "__main__":
    # `python -m` puts the current directory first, where a user's worker.py would stand in for our package.
    if sys.path[0] == os.getcwd() != os.path.dirname(os.path.dirname(__file__)):
        del sys.path[0]
    from service.cli import main

    main()
