"""What device_profile.py and device_benchmark.py share: the works, their counts, and the model of a card."""
