"""Back ends turn a program, a pure function of one member, into a function of many on a device."""
