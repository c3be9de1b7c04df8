"""`python -m polymarch`."""

from polymarch.cli import main

if __name__ == "__main__":
    main()
