"""The device logic and the ESP32 firmware around it, in the Python that MicroPython accepts."""
