"""What UAVs at given positions offer each user: rates, accuracies, paths and carriers. Start at `service.py`."""
