"""Where each flow is, the bandwidth booked for it, and what deleted flows have left behind."""
