open_container = write_container = None
