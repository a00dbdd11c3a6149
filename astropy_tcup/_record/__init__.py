"""All that a finished fit keeps. The diagnostics and the results both read it."""
