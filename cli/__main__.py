"""`python -m hgpmpc.cli` is the `hgpmpc` command."""

from .main import main

if __name__ == "__main__":
    main()
