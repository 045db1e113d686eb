"""Runs over more members than memory holds, each reduced to a few numbers."""
