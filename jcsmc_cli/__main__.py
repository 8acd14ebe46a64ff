import sys

from jcsmc_cli.main import main

if __name__ == "__main__":
    sys.argv[0] = "jcsmc"  # a run records its command line
    main()
