"""The `wcrr` command, one file per subcommand."""
