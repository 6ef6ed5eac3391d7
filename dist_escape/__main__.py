"""`python -m dist_escape` is the `dist-escape` command."""

from dist_escape.cli.main import main

if __name__ == "__main__":
    main(prog_name="dist-escape")
