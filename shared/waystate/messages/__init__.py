"""What travels between the parts: commands, replies, events, and the parts' own mail."""
