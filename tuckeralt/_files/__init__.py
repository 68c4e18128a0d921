read_tensor = None
