"""Training subcommands, joined through entry points."""
