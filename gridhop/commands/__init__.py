"""One module for each subcommand of `gridhop`, with `add_arguments(parser)` and `run(options)`."""
