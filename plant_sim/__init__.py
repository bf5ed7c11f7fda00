"""Process models, and the OPC UA server that plays their PLC."""
