"""The user's function object, and the exact operators on it."""
