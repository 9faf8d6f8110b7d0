"""Back ends turn a kernel, a pure function of one member, into a function of many on a device."""
