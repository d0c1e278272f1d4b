"""Worked problems. Each module stands alone, so that it can be copied."""
