"""The passes that turn parsed statements into a checked definition. build.py lists them."""
