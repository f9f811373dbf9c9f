"""Export subcommands, joined through entry points."""
