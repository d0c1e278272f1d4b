"""`python -m rtrdfo` is the `rtrdfo` command."""

from rtrdfo.cli import main

if __name__ == "__main__":
    main()
