"""The one fold over time, with its observers and its transforms. All is for one trajectory."""
