"""The code behind `gridhop board`, which flashes, provisions and checks an ESP32 over USB."""
