"""Tables and maps from files as people save them, and writes that are whole or nothing."""
