"""Talking MQTT: the connection that every part uses, and a broker for sites without one."""
