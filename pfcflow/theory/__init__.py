"""The constants and bounds of Li, Qiao, Wang and Zheng's theorem, computed for an actual grid and field."""
