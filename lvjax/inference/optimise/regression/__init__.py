"""Penalised linear regression of a community's log differences, which starts a penalised fit."""
