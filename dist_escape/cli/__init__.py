"""The `dist-escape` command. Modules here import little at the top, so that `--help` is quick."""
