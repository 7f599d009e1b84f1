"""Commands in, records out; timers; the relay to the events topic."""
