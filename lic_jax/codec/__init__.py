"""An exported model and pixels to bytes, and back."""
