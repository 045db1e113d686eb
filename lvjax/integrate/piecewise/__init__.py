"""The stepper for runs that are smooth only between breaks: jumps, delays, events or noise."""
