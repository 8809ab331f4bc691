"""Steps in time, whose result is confirmed by a second solution in steps of twice the length."""
