"""The web portal: the operator's dashboard, drivers' pages, the HTTP API, metrics and Home Assistant entities.

It is one process for all sites, and learns everything over MQTT. It needs the `dashboard` extra.
"""
