"""The C sources and Jinja templates, named like the files they become."""
