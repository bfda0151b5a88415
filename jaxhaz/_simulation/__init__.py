"""Drawing data, and studies made of many draws."""
