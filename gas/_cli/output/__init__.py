"""What the commands write: messages, text, JSON, pictures and files."""
