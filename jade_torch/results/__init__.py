"""What an estimate gives: its sources as tensors, and the `Result` that a user gets."""
