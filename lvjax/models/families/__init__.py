"""The built-in families. One that `lvjax` exports from here is on the command line too."""
