"""Models written as text. The text is parsed by a small grammar and never run as Python."""
